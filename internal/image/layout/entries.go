package layout

import "slices"

// Where an MBR keeps its entries and its signature. A record of an extended partition has the same form.
const (
	mbrEntriesAt   = 446
	mbrEntrySize   = 16
	mbrSignatureAt = 510
)

// The kinds of MBR partition that matter here.
const (
	mbrUnused      = 0x00
	mbrExtended    = 0x05
	mbrFAT32       = 0x0c
	mbrExtendedLBA = 0x0f
	mbrSwap        = 0x82
	mbrLinux       = 0x83
	mbrLVM         = 0x8e
	mbrProtective  = 0xee
	mbrEFISystem   = 0xef
)

// mbrEntry is one partition's part of an MBR. It counts in sectors.
type mbrEntry []byte

func (e mbrEntry) isActive() bool        { return e[0] == 0x80 }
func (e mbrEntry) kind() byte            { return e[4] }
func (e mbrEntry) first() uint32         { return le.Uint32(e[8:]) }
func (e mbrEntry) count() uint32         { return le.Uint32(e[12:]) }
func (e mbrEntry) setFirst(first uint32) { le.PutUint32(e[8:], first) }
func (e mbrEntry) setCount(count uint32) { le.PutUint32(e[12:], count) }

// mbrEntries returns the four entries of a record. Changing one changes the record.
func mbrEntries(record []byte) []mbrEntry {
	var entries []mbrEntry
	for entry := range slices.Chunk(record[mbrEntriesAt:mbrSignatureAt], mbrEntrySize) {
		entries = append(entries, entry)
	}
	return entries
}

// Where a GPT header keeps its fields.
const (
	gptHeaderSizeAt      = 12
	gptHeaderChecksumAt  = 16
	gptOwnSectorAt       = 24
	gptOtherSectorAt     = 32
	gptLastUsableAt      = 48
	gptEntriesSectorAt   = 72
	gptEntryCountAt      = 80
	gptEntrySizeAt       = 84
	gptEntriesChecksumAt = 88
)

const (
	gptMinHeaderSize = 92
	gptEntrySize     = 128
)

// gptEntry is one partition's part of a GPT. It counts in sectors.
type gptEntry []byte

func (e gptEntry) kind() []byte          { return e[:16] }
func (e gptEntry) guid() []byte          { return e[16:32] }
func (e gptEntry) first() uint64         { return le.Uint64(e[32:]) }
func (e gptEntry) last() uint64          { return le.Uint64(e[40:]) }
func (e gptEntry) count() uint64         { return e.last() - e.first() + 1 }
func (e gptEntry) name() []byte          { return e[56:] }
func (e gptEntry) setFirst(first uint64) { le.PutUint64(e[32:], first) }
func (e gptEntry) setLast(last uint64)   { le.PutUint64(e[40:], last) }

// gptEntries returns all of a GPT's entries, used or not, and none for an MBR. Changing one changes the table.
func (t *Table) gptEntries() []gptEntry {
	var entries []gptEntry
	for entry := range slices.Chunk(t.entries, gptEntrySize) {
		entries = append(entries, entry)
	}
	return entries
}
