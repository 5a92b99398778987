// Package tune is the settings that can change while the agent runs.
package tune

import (
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"time"

	"github.com/pagemesh/pagemesh/internal/spelling"
)

// Name names a setting. It is also its flag, and its key in the config.
type Name string

// Choices are settings as people write them. The others keep their defaults.
type Choices map[Name]string

// Values are the settings in force.
type Values struct {
	DiscardBatch   int64
	DiscardDelay   time.Duration
	Silence, Stall time.Duration
	ReadAhead      int64
	MetadataCache  int64
	// OriginShare is from 0 to 1.
	OriginShare float64
	// ServeRate is in bytes a second, or 0 for no cap.
	ServeRate int64
	LogLevel  slog.Level
}

// Setting describes one setting.
type Setting struct {
	Name Name `json:"name"`
	// Value is the one in force, or the default where no agent has been asked.
	Value    string `json:"value"`
	Default  string `json:"default"`
	Range    string `json:"range"`
	TradeOff string `json:"trade_off"`
}

type definition struct {
	name     Name
	standard string
	scale    scale
	tradeOff string
}

var definitions = []definition{
	{"discard-batch", "400", counts.between("1", "100000", func(v *Values) *int64 { return &v.DiscardBatch }),
		"Evicted blocks that wake the agent at once. Fewer cost more wake-ups; more cost wrong forwards."},
	{"discard-delay", "50ms", durations.between("1ms", "10s", func(v *Values) *time.Duration { return &v.DiscardDelay }),
		"How long evictions wait for a full batch. Shorter costs more messages; longer costs wrong forwards."},
	{"silence-timeout", "700ms", durations.between("400ms", "30s", func(v *Values) *time.Duration { return &v.Silence }),
		"How long a peer may give no sign of life. Shorter spares readers the wait for a dead one, and takes more busy ones for dead."},
	{"stall-timeout", "5s", durations.between("1s", "1m", func(v *Values) *time.Duration { return &v.Stall }),
		"How long a live peer may take over a block. Shorter leaves a stuck chain sooner; longer spares a slow server a second read."},
	{"read-ahead", "2MiB", sizes.between("0", "64MiB", func(v *Values) *int64 { return &v.ReadAhead }),
		"How far the kernel reads ahead in files opened from now on. More fills fast or distant links; less wastes less on scattered reads."},
	{"metadata-cache", "64MiB", sizes.between("8MiB", "64GiB", func(v *Values) *int64 { return &v.MetadataCache }),
		"The memory for names, attributes and rights under lease and immutable. What does not fit is asked for again; a name takes about 150 bytes, and a file that has been opened 700 more."},
	{"origin-share", "0%", shares.between("0%", "100%", func(v *Values) *float64 { return &v.OriginShare }),
		"The share of blocks read from the server although a peer has them. It helps if the server is faster than a peer, and adds to its load."},
	{"serve-rate", "0", rates.between("0", "1TB/s", func(v *Values) *int64 { return &v.ServeRate }),
		"A cap on what this node sends to peers, or 0 for none. It keeps the link free for jobs; what is over it goes to other peers or the server."},
	{"log-level", "info", levels{}, "What is logged. At debug the log grows with every failed call between nodes."},
}

// Resolve applies choices to the defaults, the later over the earlier.
func Resolve(choices ...Choices) (Values, error) {
	var v Values
	for _, d := range definitions {
		if err := d.scale.set(&v, d.standard); err != nil {
			panic(err) // the defaults are constants
		}
	}
	for _, c := range choices {
		for _, name := range slices.Sorted(maps.Keys(c)) {
			d, err := find(name)
			if err != nil {
				return v, err
			}
			if err := d.scale.set(&v, c[name]); err != nil {
				return v, fmt.Errorf("%s = %.80q: %w", name, c[name], err)
			}
		}
	}
	return v, nil
}

// Check says what is wrong with a value for the setting, without naming either.
func (s Setting) Check(text string) error {
	d, err := find(s.Name)
	if err != nil {
		return err
	}
	return d.scale.set(new(Values), text)
}

// Doubts says of each choice that might have been meant otherwise how it is read.
func (c Choices) Doubts() (doubts []string) {
	for _, d := range definitions {
		if doubt := d.scale.doubt(c[d.name]); doubt != "" {
			doubts = append(doubts, fmt.Sprintf("%s = %.80q: %s", d.name, c[d.name], doubt))
		}
	}
	return doubts
}

// Plain returns the choices as they are shown, which every release reads alike. Those that are not valid stay.
func (c Choices) Plain() Choices {
	plain := maps.Clone(c)
	for _, d := range definitions {
		var v Values
		if text, given := c[d.name]; given && d.scale.set(&v, text) == nil {
			plain[d.name] = d.scale.show(&v)
		}
	}
	return plain
}

func find(name Name) (definition, error) {
	var names []string
	for _, d := range definitions {
		if d.name == name {
			return d, nil
		}
		names = append(names, string(d.name))
	}
	return definition{}, fmt.Errorf("unknown setting %.80q; the nearest is %q", name, spelling.Nearest(string(name), names))
}

// Describe lists all settings with these values.
func (v Values) Describe() []Setting {
	var all []Setting
	for _, d := range definitions {
		all = append(all, Setting{d.name, d.scale.show(&v), d.standard, d.scale.limits(), d.tradeOff})
	}
	return all
}
