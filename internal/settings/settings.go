// Package settings is the table of the agent's settings. The flags, the keys of the config file,
// the defaults, the checks at a start and a restart, pagemesh tune and the reference follow from it.
//
// A setting travels as text, in Choices. So no message between the agent's processes changes for a new one.
package settings

import (
	"fmt"
	"maps"
	"slices"

	"github.com/pagemesh/pagemesh/internal/spelling"
)

// Name names a setting. It is also its flag, and its key in the config.
type Name string

// Choices are settings as people write them. The others keep their defaults.
type Choices map[Name]string

// Kind says when a setting can change, and where the worker finds it.
type Kind int

const (
	// Live is in Values. pagemesh tune changes it, and the worker's apply puts it into effect.
	Live Kind = iota
	// AtRestart is in Values, and stays the same for as long as a worker runs.
	AtRestart
	// InConfig is like AtRestart, but is in Fields, and reaches the worker by way of agent.Config.
	InConfig
)

// Entry defines a setting.
type Entry struct {
	Name Name
	Kind Kind
	// Default is written as a person would write it. If it is empty, the value starts as its type's zero.
	Default string
	Value   Value
	// Help is the flag's. For a Live setting it is sentences: one for the flag, and then the trade-off.
	Help string
}

// WithDefaults is Table, after it has set the defaults.
func WithDefaults(v *Values, f *Fields) []Entry {
	table := Table(v, f)
	for _, e := range table {
		if e.Default != "" && e.Value.Set(e.Default) != nil {
			panic("the default of " + e.Name + " is not valid") // it is a constant
		}
	}
	return table
}

// Doubt says how a choice for this setting is read, if it might have been meant otherwise.
func (e Entry) Doubt(c Choices) []string {
	if doubt := e.Value.doubt(c[e.Name]); doubt != "" {
		return []string{fmt.Sprintf("%s = %.80q: %s", e.Name, c[e.Name], doubt)}
	}
	return nil
}

// entries returns the settings that Choices can hold, with their defaults set in v.
func (v *Values) entries() []Entry {
	return slices.DeleteFunc(WithDefaults(v, new(Fields)), func(e Entry) bool { return e.Kind == InConfig })
}

func find(entries []Entry, name Name) (Entry, error) {
	var names []string
	for _, e := range entries {
		if e.Name == name {
			return e, nil
		}
		names = append(names, string(e.Name))
	}
	return Entry{}, fmt.Errorf("unknown setting %.80q; the nearest is %q", name, spelling.Nearest(string(name), names))
}

// Resolve applies choices to the defaults, the later over the earlier.
func Resolve(choices ...Choices) (v Values, _ error) {
	entries := v.entries()
	for _, c := range choices {
		for _, name := range slices.Sorted(maps.Keys(c)) {
			e, err := find(entries, name)
			if err != nil {
				return v, err
			}
			if err := e.Value.Set(c[name]); err != nil {
				return v, fmt.Errorf("%s = %.80q: %w", name, c[name], err)
			}
		}
	}
	return v, nil
}

// CheckLive refuses the changes that a running worker cannot make.
func CheckLive(changes Choices) error {
	for _, e := range new(Values).entries() {
		if _, given := changes[e.Name]; given && e.Kind != Live {
			return fmt.Errorf("%s cannot change while the agent runs; put it in the config, and run pagemesh restart", e.Name)
		}
	}
	_, err := Resolve(changes)
	return err
}

// Doubts says of each choice that might have been meant otherwise how it is read.
func (c Choices) Doubts() (doubts []string) {
	for _, e := range new(Values).entries() {
		doubts = append(doubts, e.Doubt(c)...)
	}
	return doubts
}

// Plain returns the choices as they are shown, which every release reads alike. Those that are not valid stay.
func (c Choices) Plain() Choices {
	plain := maps.Clone(c)
	for _, e := range new(Values).entries() {
		if text, given := c[e.Name]; given && e.Value.Set(text) == nil {
			plain[e.Name] = e.Value.String()
		}
	}
	return plain
}

// Setting describes one live setting.
type Setting struct {
	Name Name `json:"name"`
	// Value is the one in force, or the default where no agent has been asked.
	Value    string `json:"value"`
	Default  string `json:"default"`
	Range    string `json:"range"`
	TradeOff string `json:"trade_off"`
}

// Check says what is wrong with a value for the setting, without naming either.
func (s Setting) Check(text string) error {
	e, err := find(new(Values).entries(), s.Name)
	if err != nil {
		return err
	}
	return e.Value.Set(text)
}

// Describe lists the live settings with these values.
func (v Values) Describe() (all []Setting) {
	for _, e := range Table(&v, new(Fields)) {
		if e.Kind == Live {
			all = append(all, Setting{e.Name, e.Value.String(), e.Default, e.Value.limits(), e.Help})
		}
	}
	return all
}
