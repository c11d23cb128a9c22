package cache

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/image/chunk"
)

const (
	packSuffix     = ".pack"
	manifestSuffix = ".manifest"
	lastSuffix     = ".last"
	partialSuffix  = ".partial"
	// manifestHeader begins a manifest's file. The message's SHA-256 follows, and then the message.
	manifestHeader = "metalrun image 1\n"
)

func (c *Cache) path(name, suffix string) string { return filepath.Join(c.Dir, name+suffix) }

// load reads the folder, and removes what a crash has left half done.
func (c *Cache) load() {
	files, err := os.ReadDir(c.Dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		c.Log.Warn("the image cache cannot be read", "error", err)
	}
	for _, file := range files {
		version, isManifest := strings.CutSuffix(file.Name(), manifestSuffix)
		if !isManifest {
			continue
		}
		e, err := c.loadEntry(version)
		if err != nil {
			c.Log.Warn("a prepared image is damaged, and is dropped", "version", version, "error", err)
			c.stats.Damaged++
			continue
		}
		c.entries[version] = e
		c.used += e.size
	}

	for _, file := range files {
		suffix := filepath.Ext(file.Name())
		name := strings.TrimSuffix(file.Name(), suffix)
		inUse := true
		switch suffix {
		case partialSuffix:
			inUse = false
		case packSuffix, manifestSuffix:
			inUse = c.entries[name] != nil
		case lastSuffix:
			inUse = c.loadLast(name)
		}
		if !inUse {
			c.removeFile(name, suffix)
		}
	}
}

func (c *Cache) loadLast(spec string) (valid bool) {
	version, err := os.ReadFile(c.path(spec, lastSuffix))
	if err != nil || c.entries[string(version)] == nil {
		return false
	}
	c.last[spec] = string(version)
	return true
}

func (c *Cache) loadEntry(version string) (*entry, error) {
	path := c.path(version, manifestSuffix)
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	record, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	manifest, err := decodeManifest(record)
	if err != nil {
		return nil, err
	}
	if manifest.GetContents().GetVersion() != version {
		return nil, errors.New("its manifest is another version's")
	}
	pack, err := os.Open(c.path(version, packSuffix))
	if err != nil {
		return nil, err
	}
	size := int64(manifest.GetContents().GetPreparedBytes()) + info.Size()
	return newEntry(manifest, pack, size, info.ModTime()), nil
}

func decodeManifest(record []byte) (*v1.ImageManifest, error) {
	errDamaged := errors.New("its manifest does not match its hash")
	rest, ok := bytes.CutPrefix(record, []byte(manifestHeader))
	if !ok || len(rest) < sha256.Size {
		return nil, errDamaged
	}
	message := rest[sha256.Size:]
	if sha256.Sum256(message) != [sha256.Size]byte(rest) {
		return nil, errDamaged
	}
	manifest := &v1.ImageManifest{}
	if err := proto.Unmarshal(message, manifest); err != nil {
		return nil, err
	}
	return manifest, chunk.Check(manifest)
}

// ManifestSize is the room that a manifest takes beside its pack.
func ManifestSize(manifest *v1.ImageManifest) int64 {
	return int64(len(manifestHeader) + sha256.Size + proto.Size(manifest))
}

func (c *Cache) newManifestFile(manifest *v1.ImageManifest, mayEvict bool) (*File, error) {
	message, err := proto.Marshal(manifest)
	if err != nil {
		return nil, err
	}
	sum := sha256.Sum256(message)
	file := c.NewFile(mayEvict)
	_, err = file.Write(slices.Concat([]byte(manifestHeader), sum[:], message))
	if err == nil {
		err = file.file.Sync()
	}
	if err != nil {
		file.Close()
		return nil, explainWrite(err)
	}
	return file, nil
}

// isInPlace reports whether an entry's pack is still in the folder, and whole by its size.
func (c *Cache) isInPlace(e *entry) bool {
	info, err := os.Stat(c.path(e.version(), packSuffix))
	return err == nil && uint64(info.Size()) == e.manifest.GetContents().GetPreparedBytes()
}

func (c *Cache) remove(e *entry) {
	delete(c.entries, e.version())
	c.used -= e.size
	c.removeFile(e.version(), manifestSuffix)
	c.removeFile(e.version(), packSuffix)
	e.file.Close()
}

func (c *Cache) removeFile(name, suffix string) {
	if err := os.Remove(c.path(name, suffix)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		c.Log.Warn("could not remove a file of the image cache", "error", err)
	}
}
