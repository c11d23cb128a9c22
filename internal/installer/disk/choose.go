// Package disk chooses a disk, and writes an image to it so that it cannot boot until it is whole.
package disk

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strings"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// Choose returns the one disk that fits the hints. It never guesses.
func Choose(disks []*v1.Disk, hints *v1.DiskHints) (*v1.Disk, error) {
	fitting := slices.DeleteFunc(slices.Clone(disks), func(d *v1.Disk) bool { return !fits(d, hints) })
	switch {
	case len(fitting) == 1:
		return fitting[0], nil
	case len(disks) == 0:
		return nil, errors.New("the machine has no disk that the installer can see")
	case len(fitting) == 0:
		return nil, fmt.Errorf("no disk fits the hints; the machine has %s", Describe(disks...))
	}
	return nil, fmt.Errorf("%d disks could be meant; name one by serial or wwn: %s", len(fitting), Describe(fitting...))
}

func fits(d *v1.Disk, h *v1.DiskHints) bool {
	return (h.GetSerial() == "" || strings.EqualFold(h.GetSerial(), d.GetSerial())) &&
		(h.GetWwn() == "" || bareWWN(h.GetWwn()) == bareWWN(d.GetWwn())) &&
		strings.Contains(strings.ToLower(d.GetModel()), strings.ToLower(h.GetModel())) &&
		d.GetSizeBytes() >= h.GetMinSizeBytes() && d.GetSizeBytes() <= cmp.Or(h.GetMaxSizeBytes(), math.MaxUint64) &&
		(h == nil || h.Rotational == nil || h.GetRotational() == d.GetRotational()) &&
		(h.GetPath() == "" || h.GetPath() == d.GetName() || h.GetPath() == d.GetPath())
}

var wwnPrefix = regexp.MustCompile(`^(naa\.|eui\.|0x)`)

func bareWWN(wwn string) string { return wwnPrefix.ReplaceAllString(strings.ToLower(wwn), "") }

// Describe names disks for an operator.
func Describe(disks ...*v1.Disk) string {
	var all []string
	for _, d := range disks {
		facts := []string{fmt.Sprintf("%.1f GiB", float64(d.GetSizeBytes())/(1<<30))}
		for _, fact := range [][2]string{{"model", d.GetModel()}, {"serial", d.GetSerial()}, {"wwn", d.GetWwn()}, {"path", d.GetPath()}} {
			if fact[1] != "" {
				facts = append(facts, fact[0]+" "+fact[1])
			}
		}
		all = append(all, d.GetName()+" ("+strings.Join(facts, ", ")+")")
	}
	return strings.Join(all, "; ")
}
