package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/dustin/go-humanize"
	"github.com/fxamacker/cbor/v2"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/control"
	"github.com/pagemesh/pagemesh/agent/internal/keyfile"
	"github.com/pagemesh/pagemesh/agent/internal/link"
	"github.com/pagemesh/pagemesh/agent/internal/metrics"
	"github.com/pagemesh/pagemesh/internal/settings"
	"github.com/pagemesh/pagemesh/transport"
)

const (
	// DefaultRunDir holds the control sockets.
	DefaultRunDir = settings.DefaultRunDir
	// DefaultSettle is well above the tick of any server's timestamps.
	DefaultSettle = settings.DefaultSettle
	// DefaultCacheFree is the free space that the disk tier leaves on its file system.
	DefaultCacheFree = settings.DefaultCacheFree
	// MinCacheSize is the smallest disk tier.
	MinCacheSize = 1 << 20

	maxName = 128
)

// Config describes an agent. KeyFile and Mounts are required.
type Config struct {
	// KeyFile holds the cluster keys. See GenerateKey.
	KeyFile string
	Mounts  []Mount
	// Join names other nodes as HOST or HOST:PORT. It may name this one, and nodes that are down.
	Join []string
	// Listen is ADDR, ADDR:PORT or :PORT. Without an address the agent listens on
	// all, and advertises the one on the route to Join.
	Listen string
	// Interface, unless empty, carries all traffic between nodes.
	Interface string
	// Bulk is how large replies travel; transport.BulkAuto if empty.
	Bulk transport.Bulk
	// Zone, unless empty, groups this node with those near it.
	Zone pagemesh.Zone
	// CacheDir and CacheSize, in bytes, make a disk tier. Give both or neither.
	CacheDir  string
	CacheSize int64
	// CacheFree is the space that the tier leaves free; DefaultCacheFree if nil.
	CacheFree *int64
	// Rules give paths their own mode or priority. A later one wins.
	Rules []Rule
	// Name must be unique in the cluster. It is the host's name by default.
	Name pagemesh.NodeName
	// RunDir is DefaultRunDir if empty.
	RunDir string
	// NoDiscards keeps evictions from the coordinators, which costs wrong forwards.
	NoDiscards bool
	// NoCoordinator keeps this node from taking a part of the directory.
	NoCoordinator bool
	// Settle is how long a file must be unchanged before it is shared; DefaultSettle if 0.
	// A longer one tolerates slower writes and larger clock errors, and shares new files later.
	Settle time.Duration
	// Choices are all other settings, by the names of their flags. Client.Tune can change those that Settings lists.
	Choices Choices
	// LogJSON makes each line of the log a JSON object.
	LogJSON bool
	// Metrics is the ADDR:PORT or :PORT at which Prometheus may ask. They are off if it is empty.
	Metrics string
	// Source is the file that this config was read from, if any. Like the agent's
	// other files, it may not lie under a covered path.
	Source string
	// Doubts say how values that might have been meant otherwise have been read. They are logged, with those of the Choices.
	Doubts []string
}

// Mount is an origin to cover.
type Mount struct {
	Origin string
	// At is where to mount; over the origin if empty.
	At string
	// Export is the origin's name among the nodes; its NFS source if empty.
	Export pagemesh.Export
	// Consistency applies where no rule does.
	Consistency Mode
}

// The settings that can change while the agent runs, and the description of a metric.
type (
	SettingName = settings.Name
	Setting     = settings.Setting
	Choices     = settings.Choices
	Metric      = metrics.Metric
)

// Settings lists them, with their defaults.
func Settings() []Setting {
	defaults, _ := settings.Resolve() // which are valid
	return defaults.Describe()
}

// Metrics lists the agent's own.
func Metrics() []Metric { return metrics.All(new(Status)) }

// ParseDuration reads a time as the settings do: 5m, 5 min or 5 minutes.
func ParseDuration(text string) (time.Duration, error) { return settings.ParseDuration(text) }

// ParseSize reads a number of bytes as the settings do: 512KiB, 1.5 MB or 10G.
func ParseSize(text string) (int64, error) { return settings.ParseSize(text) }

// SizeDoubt says how a size might have been meant otherwise than ParseSize reads it, or is empty.
func SizeDoubt(text string) string { return settings.SizeDoubt(text) }

// ConfigError is the error of a Run whose config is at fault.
type ConfigError struct {
	// Key is the flag whose value is bad, if it is one flag's.
	Key string
	Err error
}

func (e *ConfigError) Error() string { return e.Err.Error() }
func (e *ConfigError) Unwrap() error { return e.Err }

// GenerateKey writes a new cluster key to a file that must not exist.
func GenerateKey(path string) error { return keyfile.Create(path) }

// plan checks the config, and does all that may take time, so that a new worker need not.
func (c Config) plan(ctx context.Context, binary string) (p link.Plan, err error) {
	s := link.Settings{Coordinator: !c.NoCoordinator, Discards: !c.NoDiscards, Settle: cmp.Or(c.Settle, DefaultSettle), Choices: c.Choices}
	switch {
	case c.KeyFile == "":
		return p, errors.New("no --key-file is given; make one with pagemesh keygen FILE, and copy it to every node")
	case len(c.Mounts) == 0:
		return p, errors.New("there is nothing to cover; name an NFS mount with --mount DIR")
	case !slices.Contains([]transport.Bulk{"", transport.BulkAuto, transport.BulkQUIC, transport.BulkTLS, transport.BulkTCP}, c.Bulk):
		return p, fmt.Errorf("--bulk is %.80q; it must be auto, quic, tls or tcp", c.Bulk)
	case c.Zone != "" && !isName(string(c.Zone)):
		return p, &ConfigError{"zone", fmt.Errorf("%.200q cannot be a zone's name; give a --zone of at most %d bytes, without spaces, commas or slashes", c.Zone, maxName)}
	case c.Settle < 0:
		return p, fmt.Errorf("--settle is %v; it must be above 0", c.Settle)
	}
	values, err := settings.Resolve(c.Choices)
	if err != nil {
		return p, err
	}
	p.LogLevel, p.LogJSON, s.Doubts = values.Level(), c.LogJSON, c.doubts()
	if s.Metrics, err = metricsAddress(c.Metrics); err != nil {
		return p, &ConfigError{"metrics", err}
	}
	if p.RunDir, err = realPath(cmp.Or(c.RunDir, DefaultRunDir)); err != nil {
		return p, err
	} else if len(p.RunDir) > control.MaxRunDir {
		return p, fmt.Errorf("the run directory %q has more than %d bytes, the limit for a socket; choose a shorter --run-dir", p.RunDir, control.MaxRunDir)
	}
	if p.Mounts, err = specs(c.Mounts); err != nil {
		return p, &ConfigError{"mount", err}
	}
	if s.Rules, err = c.rules(p.Mounts); err != nil {
		return p, &ConfigError{"rule", err}
	}
	if s.Disk, err = c.disk(); err != nil {
		return p, err
	}
	s.Modes, s.Bulk, s.Interface, s.Zone = c.mountModes(p.Mounts), c.Bulk, strings.TrimSpace(c.Interface), c.Zone
	if p.Own, err = c.ownFiles(binary, p.Mounts); err != nil {
		return p, err
	}
	if s.Keys, err = keyfile.Read(c.KeyFile); err != nil {
		return p, &ConfigError{"key-file", err}
	}
	if s.Name, err = nodeName(c.Name); err != nil {
		return p, &ConfigError{"name", err}
	}
	if p.Listen, s.Advertise, s.Seeds, err = c.addresses(ctx); err != nil {
		return p, err
	}
	p.Settings, err = cbor.Marshal(s)
	return p, err
}

func (c Config) doubts() []string { return slices.Concat(c.Doubts, c.Choices.Doubts()) }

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

func nodeName(name pagemesh.NodeName) (pagemesh.NodeName, error) {
	if name == "" {
		host, err := os.Hostname()
		if err != nil {
			return "", fmt.Errorf("cannot find the host's name: %w; give a --name", err)
		}
		name = pagemesh.NodeName(host)
	}
	if !isName(string(name)) {
		return "", fmt.Errorf("%.200q cannot be a node's name; give a --name of at most %d bytes, without spaces, commas or slashes", name, maxName)
	}
	return name, nil
}

func isName(text string) bool {
	odd := func(r rune) bool { return !unicode.IsGraphic(r) || unicode.IsSpace(r) || r == '/' || r == ',' }
	return text != "" && len(text) <= maxName && utf8.ValidString(text) && !strings.ContainsFunc(text, odd)
}
