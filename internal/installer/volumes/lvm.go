package volumes

import (
	"errors"
	"io"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// LVM counts in sectors of this size on any disk.
const lvmSector = 512

var errDamagedLVM = errors.New("its metadata is damaged")

// logicalVolumes returns those that lie in one piece in a partition, as those of a fresh image do. They need no device mapper.
func logicalVolumes(disk io.ReaderAt, part Volume) ([]Volume, error) {
	physicalID, text, err := readMetadata(io.NewSectionReader(disk, part.Offset, part.Size))
	if err != nil || text == "" {
		return nil, err
	}
	var found []Volume
	for groupName, group := range parseMetadata(text).sections {
		logicalVolumes := group.section("logical_volumes").sections
		for _, name := range slices.Sorted(maps.Keys(logicalVolumes)) {
			logical := logicalVolumes[name]
			segment := logical.section("segment1")
			stripes := segment.values["stripes"]
			if logical.text("segment_count") != "1" || segment.text("type") != "striped" || len(stripes) != 2 {
				continue
			}
			physical := group.section("physical_volumes").section(stripes[0])
			if strings.ReplaceAll(physical.text("id"), "-", "") != physicalID {
				continue
			}
			extent := number(group.text("extent_size")) * lvmSector
			start := number(physical.text("pe_start"))*lvmSector + number(stripes[1])*extent
			size := number(segment.text("extent_count")) * extent
			if start <= 0 || size <= 0 || start+size > part.Size {
				return nil, errDamagedLVM
			}
			found = append(found, Volume{
				Group: groupName, GroupID: group.text("id"),
				Name: name, ID: logical.text("id"),
				Offset: part.Offset + start, Size: size,
			})
		}
	}
	return found, nil
}

func number(text string) int64 {
	n, _ := strconv.ParseInt(text, 10, 40) // 0 fails the checks that follow
	return n
}

// readMetadata returns the id of a physical volume, and the text that describes its group. Both are "" for anything else.
func readMetadata(part *io.SectionReader) (id, text string, err error) {
	sector := make([]byte, lvmSector)
	if _, err := part.ReadAt(sector, lvmSector); err != nil || string(sector[:8]) != "LABELONE" {
		return "", "", nil
	}
	// The header has the id and the size, and then two lists of areas that each end with zeros: for data and for metadata.
	const idSize, areaSize = 32, 16
	headerAt := int(le.Uint32(sector[20:]))
	if headerAt > lvmSector-idSize-8 {
		return "", "", errDamagedLVM
	}
	id = string(sector[headerAt:][:idSize])
	areas := sector[headerAt+idSize+8:]
	for len(areas) >= areaSize && le.Uint64(areas) != 0 {
		areas = areas[areaSize:]
	}
	if len(areas) < 2*areaSize {
		return "", "", errDamagedLVM
	}
	areaAt := int64(le.Uint64(areas[areaSize:]))
	if areaAt == 0 {
		return "", "", nil
	}

	if _, err := part.ReadAt(sector, areaAt); err != nil {
		return "", "", err
	}
	// The area is a ring of versions, and its header says where the latest is.
	ringSize, textAt, textSize := le.Uint64(sector[32:]), le.Uint64(sector[40:]), le.Uint64(sector[48:])
	if textSize > 1<<20 || textAt > ringSize {
		return "", "", errDamagedLVM
	}
	content := make([]byte, textSize)
	beforeWrap := min(textSize, ringSize-textAt)
	if _, err := part.ReadAt(content[:beforeWrap], areaAt+int64(textAt)); err != nil {
		return "", "", err
	}
	if _, err := part.ReadAt(content[beforeWrap:], areaAt+lvmSector); err != nil {
		return "", "", err
	}
	return id, string(content), nil
}

// section is a part of LVM's text, which has "name { ... }", "key = value" and "key = [value, ...]".
type section struct {
	values   map[string][]string
	sections map[string]section
}

func (s section) section(name string) section { return s.sections[name] }
func (s section) text(key string) string      { return strings.Join(s.values[key], ",") }

var metadataToken = regexp.MustCompile(`#.*|"(?:[^"\\]|\\.)*"|[{}\[\]=]|[^\s{}\[\]=,"#\x00]+`)

func parseMetadata(text string) section {
	tokens := slices.DeleteFunc(metadataToken.FindAllString(text, -1), func(token string) bool { return token[0] == '#' })
	parsed, _ := parseSection(tokens)
	return parsed
}

// parseSection reads up to a closing brace, and returns what comes after that.
func parseSection(tokens []string) (parsed section, rest []string) {
	parsed = section{values: map[string][]string{}, sections: map[string]section{}}
	for len(tokens) >= 3 && tokens[0] != "}" {
		name := tokens[0]
		if tokens[1] == "{" {
			parsed.sections[name], tokens = parseSection(tokens[2:])
			continue
		}
		values := tokens[2:3]
		tokens = tokens[3:]
		if end := slices.Index(tokens, "]"); values[0] == "[" && end >= 0 {
			values = tokens[:end]
			tokens = tokens[end+1:]
		}
		for _, value := range values {
			parsed.values[name] = append(parsed.values[name], strings.Trim(value, `"`))
		}
	}
	return parsed, tokens[min(1, len(tokens)):]
}
