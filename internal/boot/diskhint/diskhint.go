// Package diskhint picks one of a machine's disks by hints, alike for the installer and for the checks before a run.
package diskhint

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
	serial := h.GetSerial() == "" || strings.EqualFold(h.GetSerial(), d.GetSerial())
	wwn := h.GetWwn() == "" || bareWWN(h.GetWwn()) == bareWWN(d.GetWwn())
	model := strings.Contains(strings.ToLower(d.GetModel()), strings.ToLower(h.GetModel()))
	maxSize := cmp.Or(h.GetMaxSizeBytes(), math.MaxUint64)
	size := d.GetSizeBytes() >= h.GetMinSizeBytes() && d.GetSizeBytes() <= maxSize
	rotational := h == nil || h.Rotational == nil || h.GetRotational() == d.GetRotational()
	path := h.GetPath() == "" || h.GetPath() == d.GetName() || h.GetPath() == d.GetPath()
	return serial && wwn && model && size && rotational && path
}

var wwnPrefix = regexp.MustCompile(`^(naa\.|eui\.|0x)`)

func bareWWN(wwn string) string { return wwnPrefix.ReplaceAllString(strings.ToLower(wwn), "") }

// Describe names disks for an operator.
func Describe(disks ...*v1.Disk) string {
	var all []string
	for _, d := range disks {
		facts := []string{fmt.Sprintf("%.1f GiB", float64(d.GetSizeBytes())/(1<<30))}
		add := func(name, value string) {
			if value != "" {
				facts = append(facts, name+" "+value)
			}
		}
		add("model", d.GetModel())
		add("serial", d.GetSerial())
		add("wwn", d.GetWwn())
		add("path", d.GetPath())
		all = append(all, d.GetName()+" ("+strings.Join(facts, ", ")+")")
	}
	return strings.Join(all, "; ")
}
