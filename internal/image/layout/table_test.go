package layout

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

// A table that parses can be edited, and the result parses too.
func FuzzTable(f *testing.F) {
	mbr := make([]byte, 1024)
	copy(mbr[mbrEntriesAt:], []byte{0, 0, 0, 0, 0x83, 0, 0, 0, 0, 8, 0, 0, 0, 8, 0, 0})
	copy(mbr[510:], "\x55\xaa")
	f.Add(mbr)
	gpt := &Table{head: slices.Concat(mbr, make([]byte, 512))}
	copy(gpt.head[512:], "EFI PART")
	gpt.header = gpt.head[512:604]
	gpt.entries = gpt.head[1024:]
	le.PutUint32(gpt.header[gptHeaderSizeAt:], gptMinHeaderSize)
	le.PutUint64(gpt.header[gptOtherSectorAt:], 4096)
	le.PutUint64(gpt.header[gptEntriesSectorAt:], 2)
	le.PutUint32(gpt.header[gptEntryCountAt:], 4)
	le.PutUint32(gpt.header[gptEntrySizeAt:], gptEntrySize)
	gpt.seal(gpt.header)
	f.Add(gpt.head)

	f.Fuzz(func(t *testing.T, start []byte) {
		head := make([]byte, mib)
		copy(head, start)
		parsed, err := Parse(head, 512)
		if err != nil || parsed.imageSize > 32*mib {
			return
		}
		if err := parsed.AddSeed(32*mib, mib); err != nil {
			return
		}
		parsed.Stretch(64 * mib)
		if _, err := Parse(head, 512); err != nil {
			t.Fatal(err)
		}
	})
}

func TestAnImageForOtherSectorsIsRefused(t *testing.T) {
	head := make([]byte, mib)
	copy(head[510:], "\x55\xaaEFI PART")
	_, err := Parse(head, 4096)
	if !strings.Contains(fmt.Sprint(err), "made for 512-byte sectors") {
		t.Fatalf("got %v", err)
	}
}
