package agent

import (
	"errors"
	"fmt"

	"github.com/dustin/go-humanize"

	"github.com/pagemesh/pagemesh/agent/internal/link"
	"github.com/pagemesh/pagemesh/agent/internal/tune"
)

const (
	// DefaultCacheFree is the free space that the disk tier leaves on its file system.
	DefaultCacheFree = 1 << 30
	// MinCacheSize is the smallest disk tier.
	MinCacheSize = 1 << 20
)

// ParseSize reads a number of bytes as the settings do: 512KiB, 1.5 MB or 10G.
func ParseSize(text string) (int64, error) { return tune.ParseSize(text) }

// SizeDoubt says how a size might have been meant otherwise than ParseSize reads it, or is empty.
func SizeDoubt(text string) string { return tune.SizeDoubt(text) }

// disk returns nil if there is no disk tier.
func (c Config) disk() (*link.Disk, error) {
	switch {
	case c.CacheDir == "" && c.CacheSize == 0:
		return nil, nil
	case c.CacheDir == "":
		return nil, &ConfigError{"cache-size", errors.New("--cache-size is given without --cache-dir; name a directory on a local disk")}
	case c.CacheSize == 0:
		return nil, &ConfigError{"cache-dir", errors.New("--cache-dir is given without --cache-size; say how much of the disk it may take, as in --cache-size 500GB")}
	case c.CacheSize < MinCacheSize:
		return nil, &ConfigError{"cache-size", fmt.Errorf("--cache-size is %d bytes; it must be at least %s, so give its unit", c.CacheSize, humanize.IBytes(MinCacheSize))}
	case c.CacheFree != nil && *c.CacheFree < 0:
		return nil, &ConfigError{"cache-free", errors.New("--cache-free is below 0")}
	}
	dir, err := realPath(c.CacheDir)
	if err != nil {
		return nil, &ConfigError{"cache-dir", err}
	}
	d := &link.Disk{Dir: dir, Size: c.CacheSize, Free: DefaultCacheFree}
	if c.CacheFree != nil {
		d.Free = *c.CacheFree
	}
	return d, nil
}
