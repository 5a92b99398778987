// Package policy says which consistency mode, and which priority on disk, applies to a path.
package policy

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/pagemesh/pagemesh/internal/settings"
	"github.com/pagemesh/pagemesh/internal/spelling"
)

// Kind is a mode without its duration.
type Kind uint8

// The kinds, in the order of kindNames.
const (
	CloseToOpen Kind = iota
	Strict
	Lease
	Immutable
)

var kindNames = []string{"close-to-open", "strict", "lease", "immutable"}

// Mode is a trade between freshness and the server's load. Its zero value is close-to-open.
type Mode struct {
	Kind Kind
	// Term is the duration of a Lease.
	Term time.Duration
}

// MaxTerm is the longest lease.
const MaxTerm = 365 * 24 * time.Hour

// ParseMode reads strict, close-to-open, lease:DURATION or immutable.
func ParseMode(text string) (Mode, error) {
	name, term, timed := strings.Cut(text, ":")
	i, err := spelling.Choose(name, kindNames...)
	m := Mode{Kind: Kind(i)}
	switch {
	case err != nil:
		return m, err
	case m.Kind == Lease && !timed:
		return m, errors.New("a lease needs its duration, as in lease:5m")
	case m.Kind != Lease && timed:
		return m, fmt.Errorf("%s takes no duration; only a lease does", kindNames[i])
	case !timed:
		return m, nil
	}
	if m.Term, err = settings.ParseDuration(term); err != nil || m.Term <= 0 || m.Term > MaxTerm {
		return m, errors.New("a lease must be a time above 0 and at most 8760h, with its unit, as in lease:30s or lease:5m")
	}
	return m, nil
}

func (m Mode) String() string {
	if m.Kind != Lease {
		return kindNames[m.Kind]
	}
	term := m.Term.String()
	for _, zero := range []string{"m0s", "h0m"} {
		if strings.HasSuffix(term, zero) {
			term = term[:len(term)-2]
		}
	}
	return "lease:" + term
}

// MarshalText gives the form that ParseMode reads.
func (m Mode) MarshalText() ([]byte, error) { return []byte(m.String()), nil }

// UnmarshalText is ParseMode.
func (m *Mode) UnmarshalText(text []byte) (err error) {
	*m, err = ParseMode(string(text))
	return err
}

// MarshalBinary makes CBOR carry the text too, so that an unknown mode is refused.
func (m Mode) MarshalBinary() ([]byte, error) { return m.MarshalText() }

// UnmarshalBinary is ParseMode.
func (m *Mode) UnmarshalBinary(text []byte) error { return m.UnmarshalText(text) }

// Priority is a file's claim to room in the disk tier.
type Priority uint8

// The priorities, in the order of priorityNames.
const (
	Normal Priority = iota
	High
	// Pin is never evicted to make room.
	Pin
	// Never is not stored.
	Never
)

var priorityNames = []string{"normal", "high", "pin", "never"}

// ParsePriority reads pin, high, normal or never.
func ParsePriority(text string) (Priority, error) {
	i, err := spelling.Choose(text, priorityNames...)
	return Priority(i), err
}

func (p Priority) String() string { return priorityNames[p] }

// MarshalText gives the form that ParsePriority reads.
func (p Priority) MarshalText() ([]byte, error) { return []byte(p.String()), nil }

// UnmarshalText is ParsePriority.
func (p *Priority) UnmarshalText(text []byte) (err error) {
	*p, err = ParsePriority(string(text))
	return err
}
