package store

import (
	"crypto/rand"
	"fmt"
	"strconv"
	"strings"
	"time"
)

// newID returns an id that sorts by the time at which it was made.
func newID(kind string, now time.Time) string {
	return idAt(kind, now) + strings.ToLower(rand.Text()[:8])
}

// idAt is how the ids made at a time begin.
func idAt(kind string, t time.Time) string {
	return fmt.Sprintf("%s-%011s", kind, strconv.FormatInt(t.UnixMicro(), 32))
}
