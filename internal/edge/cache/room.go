package cache

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// Orders is what the edge has been told to have.
type Orders struct {
	// Specs name the images, each of which wants the version that it last gave.
	Specs map[string]bool
	// Pinned versions are never evicted.
	Pinned map[string]bool
}

// SetOrders replaces the orders.
func (c *Cache) SetOrders(orders Orders) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.orders = &orders
}

// Serve keeps a version from being evicted until done is called.
func (c *Cache) Serve(version string) (done func()) {
	c.Touch(version)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.serving[version]++
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.serving[version]--
		if c.serving[version] == 0 {
			delete(c.serving, version)
		}
	}
}

// Touch makes a version the most recently used.
func (c *Cache) Touch(version string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if e := c.entries[version]; e != nil {
		e.lastUsed = time.Now()
		_ = os.Chtimes(c.path(version, manifestSuffix), e.lastUsed, e.lastUsed) // it matters only after a restart
	}
}

// Last returns the version that a spec last gave, or "".
func (c *Cache) Last(spec string) string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.last[spec]
}

// Remember notes what a spec gives now. A spec's name is fit for a file's, and an empty one is not noted.
func (c *Cache) Remember(spec, version string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.remember(spec, version)
}

func (c *Cache) remember(spec, version string) {
	if spec == "" || c.last[spec] == version {
		return
	}
	c.last[spec] = version
	// A file that a crash has torn names no version, and is removed at the next start.
	if err := os.WriteFile(c.path(spec, lastSuffix), []byte(version), 0o600); err != nil {
		c.Log.Warn("could not note an image's version", "error", err)
	}
}

// wanted returns the versions that some order has.
func (c *Cache) wanted() map[string]bool {
	versions := map[string]bool{}
	if c.orders == nil {
		return versions
	}
	for spec := range c.orders.Specs {
		versions[c.last[spec]] = true
	}
	for version := range c.orders.Pinned {
		versions[version] = true
	}
	return versions
}

// evictable lists what may go, in the order in which it should: what no order has, and then the least recently used.
func (c *Cache) evictable(mayEvict bool) []*entry {
	wanted := c.wanted()
	var unwanted, others []*entry
	for version, e := range c.entries {
		switch {
		case c.serving[version] > 0, c.orders != nil && c.orders.Pinned[version]:
		case !wanted[version]:
			unwanted = append(unwanted, e)
		case mayEvict:
			others = append(others, e)
		}
	}
	byUse := func(a, b *entry) int { return a.lastUsed.Compare(b.lastUsed) }
	slices.SortFunc(unwanted, byUse)
	slices.SortFunc(others, byUse)
	return append(unwanted, others...)
}

func (c *Cache) evict(e *entry) {
	c.Log.Info("evicted a prepared image", "version", e.version())
	c.stats.Evictions++
	c.remove(e)
}

// ErrNoRoom is in the error for what does not fit in the cache, or on its disk.
var ErrNoRoom = errors.New("no room")

// CheckRoom returns the error that files of a size would meet, if they were written now.
func (c *Cache) CheckRoom(size int64, mayEvict bool) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	_, err := c.victims(size, mayEvict)
	return err
}

// take makes room, and counts it as used.
func (c *Cache) take(size int64, mayEvict bool) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	victims, err := c.victims(size, mayEvict)
	if err != nil {
		return err
	}
	for _, e := range victims {
		c.evict(e)
	}
	c.used += size
	return nil
}

// victims returns what has to go to make room. Where that would not be enough, nothing is to go.
func (c *Cache) victims(size int64, mayEvict bool) ([]*entry, error) {
	overLimit := c.used + size - c.Limit
	overDisk := size - c.roomOnDisk()
	if overLimit <= 0 && overDisk <= 0 {
		return nil, nil
	}
	candidates := c.evictable(mayEvict)
	var freed int64
	for i, e := range candidates {
		freed += e.size
		if freed >= max(overLimit, overDisk) {
			return candidates[:i+1], nil
		}
	}
	if freed < overLimit {
		return nil, fmt.Errorf("%w: the edge's image_cache_bytes is %d MiB", ErrNoRoom, c.Limit>>20)
	}
	return nil, fmt.Errorf("%w: the edge's disk is full", ErrNoRoom)
}

// roomOnDisk leaves what the edge needs for other things, and a twentieth of the disk up to a GiB besides.
func (c *Cache) roomOnDisk() int64 {
	var disk unix.Statfs_t
	err := unix.Statfs(c.Dir, &disk)
	if errors.Is(err, unix.ENOENT) {
		err = unix.Statfs(filepath.Dir(c.Dir), &disk)
	}
	// Some file systems tell no size. A write then shows whether there is room.
	if err != nil || disk.Blocks == 0 {
		return c.Limit
	}
	blockSize := int64(disk.Bsize) //nolint:unconvert // its type depends on the system
	margin := min(int64(disk.Blocks)*blockSize/20, 1<<30)
	return int64(disk.Bavail)*blockSize - margin - c.Spare()
}

// Sweep removes the versions that no order has had for a time, and gives back room that others on the disk need.
func (c *Cache) Sweep(unwantedFor time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.orders == nil {
		return
	}
	for version := range c.wanted() {
		if e := c.entries[version]; e != nil {
			e.lastWanted = time.Now()
		}
	}
	for _, e := range c.evictable(false) {
		if time.Since(e.lastWanted) >= unwantedFor || c.roomOnDisk() < 0 {
			c.evict(e)
		}
	}
	for spec, version := range c.last {
		if c.entries[version] == nil {
			delete(c.last, spec)
			c.removeFile(spec, lastSuffix)
		}
	}
}
