// Package cache keeps an edge's prepared images on its disk, within a limit.
//
// A version is two files: VERSION.pack, and VERSION.manifest, which is written last and whose time says when the
// version was last used. SPEC.last names the version that an image's spec last gave. Nothing is trusted after a
// restart until it has been hashed again, so no order of a crash and its writes can do harm.
package cache

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/image/checksum"
	"github.com/metalrun/metalrun/internal/image/chunk"
)

// Config says where a cache is, and how far it may grow.
type Config struct {
	Dir   string
	Limit int64
	// Spare returns how much of the disk the edge needs for other things.
	Spare func() int64
	Log   *slog.Logger
}

// Cache may be used from any goroutine.
type Cache struct {
	Config
	// verifying lets one version be hashed at a time, so that a restart does not take every core.
	verifying chan struct{}

	mu      sync.Mutex
	entries map[string]*entry
	// used counts the entries, and the files that are being written.
	used int64
	// last has, by spec, the version that it last gave.
	last map[string]string
	// orders is nil until the edge has had its first.
	orders *Orders
	// serving counts, by version, the installers that are writing it.
	serving map[string]int
	stats   Stats
}

// Stats are a cache's figures, for metrics.
type Stats struct {
	Bytes, Versions, Evictions, Damaged int64
}

type entry struct {
	manifest *v1.ImageManifest
	file     *os.File
	pack     *chunk.Pack
	size     int64

	verified bool
	lastUsed time.Time
	// lastWanted is when an order was last seen to have it.
	lastWanted time.Time
}

func (e *entry) version() string { return e.manifest.GetContents().GetVersion() }

// Open takes up what an earlier run has left. It cannot fail: an edge with a bad disk must still answer machines.
func Open(config Config) *Cache {
	c := &Cache{
		Config:    config,
		verifying: make(chan struct{}, 1),
		entries:   map[string]*entry{},
		last:      map[string]string{},
		serving:   map[string]int{},
	}
	c.load()
	// The limit may have been lowered.
	for _, e := range c.evictable(true) {
		if c.used > c.Limit {
			c.evict(e)
		}
	}
	return c
}

// Close leaves the files for the next run.
func (c *Cache) Close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, e := range c.entries {
		e.file.Close()
	}
	clear(c.entries)
}

// Stats returns the present figures.
func (c *Cache) Stats() Stats {
	c.mu.Lock()
	defer c.mu.Unlock()
	stats := c.stats
	stats.Bytes = c.used
	stats.Versions = int64(len(c.entries))
	return stats
}

// Has reports whether a version is here, verified or not.
func (c *Cache) Has(version string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.entries[version] != nil
}

// Find returns the version of the file that has all of some checksums, or "".
func (c *Cache) Find(sums []checksum.Sum) string {
	c.mu.Lock()
	defer c.mu.Unlock()
	for version, e := range c.entries {
		known := map[string]string{checksum.SHA256: version, checksum.SHA512: e.manifest.GetContents().GetSha512()}
		matches := len(sums) > 0
		for _, sum := range sums {
			matches = matches && known[sum.Algorithm] == sum.Hex
		}
		if matches {
			return version
		}
	}
	return ""
}

// ErrAbsent is the error for a version that is not here, or that has turned out to be damaged.
var ErrAbsent = errors.New("this edge does not have that version of the image")

// Manifest returns that of a version whose every chunk has been verified. It must not be changed.
func (c *Cache) Manifest(ctx context.Context, version string) (*v1.ImageManifest, error) {
	e, verified := c.lookUp(version)
	if e == nil {
		return nil, ErrAbsent
	}
	if verified {
		return e.manifest, nil
	}
	if err := c.verify(ctx, e); err != nil {
		return nil, err
	}
	return e.manifest, nil
}

func (c *Cache) lookUp(version string) (e *entry, verified bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	e = c.entries[version]
	if e != nil && !c.isInPlace(e) {
		c.dropDamaged(e, errors.New("its pack has been removed or cut"))
		return nil, false
	}
	return e, e != nil && e.verified
}

func (c *Cache) verify(ctx context.Context, e *entry) error {
	select {
	case c.verifying <- struct{}{}:
		defer func() { <-c.verifying }()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	if current, verified := c.lookUp(e.version()); current == e && verified {
		return nil // by another, while this waited
	}
	buffer := make([]byte, chunk.MaxFrameSize)
	for _, one := range e.manifest.GetChunks() {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		if _, err := e.pack.Read(one.GetSha256(), buffer); err != nil {
			return c.afterRead(e, err)
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	e.verified = true
	return nil
}

// Frame returns the frame of a version that has a hash. Its receiver verifies it, so the edge does only with recheck.
func (c *Cache) Frame(version string, hash []byte, recheck bool) ([]byte, error) {
	c.mu.Lock()
	e := c.entries[version]
	c.mu.Unlock()
	if e == nil {
		return nil, ErrAbsent
	}
	if recheck {
		verified, err := e.pack.Read(hash, nil)
		return verified.Frame(), c.afterRead(e, err)
	}
	frame, err := e.pack.Frame(hash, nil)
	return frame, c.afterRead(e, err)
}

// afterRead drops a version that a read has found damaged. It is then prepared again.
func (c *Cache) afterRead(e *entry, err error) error {
	if err == nil || errors.Is(err, chunk.ErrUnknown) {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.entries[e.version()] == e {
		c.dropDamaged(e, err)
	}
	return ErrAbsent
}

func (c *Cache) dropDamaged(e *entry, cause error) {
	c.Log.Warn("a prepared image is damaged, and is dropped", "version", e.version(), "error", cause)
	c.stats.Damaged++
	c.remove(e)
}

// Commit makes a version of a pack, and takes the file over. A spec that is not empty has that version from then on.
func (c *Cache) Commit(pack *File, manifest *v1.ImageManifest, spec string) error {
	if err := chunk.Check(manifest); err != nil {
		return err
	}
	record, err := c.newManifestFile(manifest, pack.mayEvict)
	if err != nil {
		return err
	}
	defer record.Close()
	if err := pack.file.Sync(); err != nil {
		return explainWrite(err)
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	version := manifest.GetContents().GetVersion()
	if twin := c.entries[version]; twin != nil {
		c.remove(twin)
	}
	if err := os.Rename(pack.file.Name(), c.path(version, packSuffix)); err != nil {
		return fmt.Errorf("keep the image: %w", err)
	}
	if err := os.Rename(record.file.Name(), c.path(version, manifestSuffix)); err != nil {
		_ = os.Remove(c.path(version, packSuffix)) // or else the next start does
		return fmt.Errorf("keep the image: %w", err)
	}
	e := newEntry(manifest, pack.file, pack.size+record.size, time.Now())
	e.verified = true
	c.entries[version] = e
	// Their room and the open pack are now the entry's.
	pack.file = nil
	pack.size = 0
	record.size = 0
	c.remember(spec, version)
	return nil
}

func newEntry(manifest *v1.ImageManifest, file *os.File, size int64, lastUsed time.Time) *entry {
	pack := chunk.OpenPack(file, manifest)
	return &entry{manifest: manifest, file: file, pack: pack, size: size, lastUsed: lastUsed, lastWanted: time.Now()}
}
