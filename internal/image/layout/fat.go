package layout

import (
	"errors"
	"io"
	"math/bits"
	"slices"
	"strings"
	"unicode/utf16"
)

// volume reads a FAT file system. It is ours because an image may be hostile: go-diskfs allocates what a
// header says, and follows a chain of clusters that loops for ever.
type volume struct {
	disk io.ReaderAt
	// entryBits is 12, 16 or 32.
	entryBits   int64
	clusters    uint32
	clusterSize int64
	tableAt     int64
	dataAt      int64
	// FAT32 keeps its root folder in clusters, and the others in a place of its own.
	rootCluster      uint32
	rootAt, rootSize int64
}

// file is an entry of a folder.
type file struct {
	name     string
	isFolder bool
	cluster  uint32
	size     int64
}

const (
	folderEntrySize = 32
	// maxRead bounds a folder or a file. Those that matter here are small.
	maxRead = 256 << 10
)

var (
	errNotFAT     = errors.New("it holds no FAT file system")
	errDamagedFAT = errors.New("its FAT file system is damaged")
)

func openVolume(disk io.ReaderAt, p Partition) (*volume, error) {
	v := &volume{disk: io.NewSectionReader(disk, p.Offset, p.Size)}
	boot := make([]byte, 512)
	if _, err := v.disk.ReadAt(boot, 0); err != nil {
		return nil, err
	}
	sector := int64(le.Uint16(boot[11:]))
	perCluster := int64(boot[13])
	reserved := int64(le.Uint16(boot[14:]))
	tables := int64(boot[16])
	if sector < 512 || sector > 4096 || !isPowerOfTwo(sector) || !isPowerOfTwo(perCluster) || reserved == 0 || tables == 0 {
		return nil, errNotFAT
	}
	sectors := int64(le.Uint16(boot[19:]))
	if sectors == 0 {
		sectors = int64(le.Uint32(boot[32:]))
	}
	tableSectors := int64(le.Uint16(boot[22:]))
	isFAT32 := tableSectors == 0
	if isFAT32 {
		tableSectors = int64(le.Uint32(boot[36:]))
		v.rootCluster = le.Uint32(boot[44:])
	}

	v.clusterSize = perCluster * sector
	v.tableAt = reserved * sector
	v.rootAt = v.tableAt + tables*tableSectors*sector
	v.rootSize = int64(le.Uint16(boot[17:])) * folderEntrySize
	v.dataAt = v.rootAt + (v.rootSize+sector-1)/sector*sector
	if sectors*sector <= v.dataAt {
		return nil, errNotFAT
	}
	v.clusters = uint32(min((sectors*sector-v.dataAt)/v.clusterSize, 0x0ffffff5))
	switch {
	case isFAT32:
		v.entryBits = 32
	case v.clusters < 4085:
		v.entryBits = 12
	default:
		v.entryBits = 16
	}
	return v, nil
}

func isPowerOfTwo(n int64) bool { return bits.OnesCount64(uint64(n)) == 1 }

func (v *volume) isData(cluster uint32) bool { return cluster >= 2 && cluster-2 < v.clusters }

// next returns the cluster that follows one in its chain. At the chain's end that is no data cluster.
func (v *volume) next(cluster uint32) (uint32, error) {
	var entry [4]byte
	if _, err := v.disk.ReadAt(entry[:], v.tableAt+int64(cluster)*v.entryBits/8); err != nil {
		return 0, err
	}
	value := le.Uint32(entry[:])
	switch v.entryBits {
	case 12:
		return value >> (4 * (cluster % 2)) & 0xfff, nil
	case 16:
		return value & 0xffff, nil
	}
	return value & 0x0fffffff, nil
}

func (v *volume) readChain(cluster uint32) ([]byte, error) {
	var data []byte
	for v.isData(cluster) {
		if len(data) >= maxRead {
			return nil, errDamagedFAT
		}
		block := make([]byte, v.clusterSize)
		_, err := v.disk.ReadAt(block, v.dataAt+int64(cluster-2)*v.clusterSize)
		if err != nil {
			return nil, err
		}
		data = append(data, block...)
		cluster, err = v.next(cluster)
		if err != nil {
			return nil, err
		}
	}
	return data, nil
}

func (v *volume) read(f file) ([]byte, error) {
	data, err := v.readChain(f.cluster)
	return data[:min(int64(len(data)), f.size)], err
}

func (v *volume) listRoot() ([]file, error) {
	if v.entryBits == 32 {
		return v.list(file{cluster: v.rootCluster})
	}
	data := make([]byte, v.rootSize)
	if _, err := v.disk.ReadAt(data, v.rootAt); err != nil {
		return nil, err
	}
	return v.parseFolder(data), nil
}

func (v *volume) list(folder file) ([]file, error) {
	data, err := v.readChain(folder.cluster)
	return v.parseFolder(data), err
}

func (v *volume) parseFolder(data []byte) []file {
	const deleted, longNamePart, label, folder = 0xe5, 0x0f, 0x08, 0x10
	var files []file
	var longName []uint16
	for entry := range slices.Chunk(data, folderEntrySize) {
		attributes := entry[11]
		switch {
		case entry[0] == 0:
			return files
		case entry[0] != deleted && attributes&0x3f == longNamePart:
			// The parts of a long name come last first, before their file's own entry.
			const maxLongName = 255
			part := slices.Concat(entry[1:11], entry[14:26], entry[28:32])
			longName = append(utf16Units(part), longName[:min(len(longName), maxLongName)]...)
			continue
		case entry[0] != deleted && entry[0] != '.' && attributes&label == 0:
			f := file{name: nameOf(entry, longName), isFolder: attributes&folder != 0, size: int64(le.Uint32(entry[28:]))}
			f.cluster = uint32(le.Uint16(entry[26:]))
			if v.entryBits == 32 {
				f.cluster |= uint32(le.Uint16(entry[20:])) << 16
			}
			files = append(files, f)
		}
		longName = nil
	}
	return files
}

func nameOf(entry []byte, longName []uint16) string {
	if len(longName) > 0 {
		name, _, _ := strings.Cut(string(utf16.Decode(longName)), "\x00")
		return name
	}
	const lowerBase, lowerExtension = 0x08, 0x10
	base := strings.TrimRight(string(entry[:8]), " ")
	if entry[12]&lowerBase != 0 {
		base = strings.ToLower(base)
	}
	extension := strings.TrimRight(string(entry[8:11]), " ")
	if entry[12]&lowerExtension != 0 {
		extension = strings.ToLower(extension)
	}
	return strings.TrimSuffix(base+"."+extension, ".")
}

func utf16Units(data []byte) []uint16 {
	units := make([]uint16, len(data)/2)
	for i := range units {
		units[i] = le.Uint16(data[2*i:])
	}
	return units
}

// walk visits the files in the root folder and in the two levels beneath it, each with its path in backslashes.
func (v *volume) walk(visit func(path string, f file)) error {
	root, err := v.listRoot()
	if err != nil {
		return err
	}
	return v.walkFolder("", root, 2, visit)
}

// walkFolder goes on past a folder that cannot be read, and returns the last such error.
func (v *volume) walkFolder(path string, files []file, depth int, visit func(string, file)) (failed error) {
	for _, f := range files {
		if !f.isFolder {
			visit(path+`\`+f.name, f)
			continue
		}
		if depth == 0 {
			continue
		}
		inner, err := v.list(f)
		if err == nil {
			err = v.walkFolder(path+`\`+f.name, inner, depth-1, visit)
		}
		if err != nil {
			failed = err
		}
	}
	return failed
}

// rationed is a disk that can be read only so often and so much, however its folders loop.
type rationed struct {
	disk        io.ReaderAt
	reads, size int
}

func ration(disk io.ReaderAt) *rationed { return &rationed{disk: disk, reads: 5000, size: 32 * mib} }

func (r *rationed) ReadAt(into []byte, offset int64) (int, error) {
	r.reads--
	r.size -= len(into)
	if r.reads < 0 || r.size < 0 {
		return 0, errDamagedFAT
	}
	return r.disk.ReadAt(into, offset)
}
