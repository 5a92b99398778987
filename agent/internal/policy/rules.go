package policy

import (
	"errors"
	"fmt"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/bmatcuk/doublestar/v4"
)

// MaxRules bounds the rules of a config, and those that are set live.
const MaxRules = 1024

const maxPattern = 4096

// Rule gives a mode, a priority or both to the paths that match a glob, and to all below them.
type Rule struct {
	// Path is absolute, or starts with **.
	Path        string    `cbor:"1,keyasint"`
	Consistency *Mode     `cbor:"2,keyasint,omitempty"`
	Priority    *Priority `cbor:"3,keyasint,omitempty"`
}

// Check says what is wrong with a rule.
func (r Rule) Check() error {
	switch {
	case r.Path == "":
		return errors.New(`a rule has no path; give one, as in path = "/home/*/envs"`)
	case len(r.Path) > maxPattern:
		return fmt.Errorf("a rule's path has %d bytes; the limit is %d", len(r.Path), maxPattern)
	case !strings.HasPrefix(r.Path, "/") && !strings.HasPrefix(r.Path, "**/"):
		return fmt.Errorf("the rule's path %q must start with / or **/", r.Path)
	case !doublestar.ValidatePattern(r.Path):
		return fmt.Errorf(`the rule's path %q has an unclosed [ or {; write \[ or \{ for the character itself`, r.Path)
	case r.Consistency == nil && r.Priority == nil:
		return fmt.Errorf("the rule for %q sets nothing; give it a consistency or a priority", r.Path)
	}
	return nil
}

func (r Rule) covers(name string) bool {
	for ; !doublestar.MatchUnvalidated(r.Path, name); name = path.Dir(name) {
		if len(name) <= 1 {
			return false
		}
	}
	return true
}

// Base returns the directory below which all lies that the rule covers.
func (r Rule) Base() string {
	base, _ := doublestar.SplitPattern(r.Path)
	return path.Clean("/" + base)
}

// Reaches reports whether the rule may cover a clean path, or anything below it.
func (r Rule) Reaches(name string) bool {
	parts, names := strings.Split(r.Path, "/"), strings.Split(strings.TrimSuffix(name, "/"), "/")
	for i, part := range parts[:min(len(parts), len(names))] {
		if mayHoldSlash(part) {
			break
		} else if !doublestar.MatchUnvalidated(part, names[i]) {
			return r.covers(name)
		}
	}
	return true
}

var classes = regexp.MustCompile(`\[[^]]*]?`)

// mayHoldSlash reports whether what lies between two slashes of a glob may stand for more than one name.
func mayHoldSlash(part string) bool {
	return part == "**" || strings.ContainsAny(part, `{\`) || slices.ContainsFunc(classes.FindAllString(part, -1), func(class string) bool {
		matches, cut := doublestar.Match(class, "/") // as [!a] does
		return matches || cut != nil
	})
}

// Live is a mode that was set for a path, and all below it, while the agent ran.
type Live struct {
	// Path is no glob, and need not be UTF-8.
	Path []byte `cbor:"1,keyasint"`
	Mode Mode   `cbor:"2,keyasint"`
}

// Source is where a mode comes from.
type Source string

// The sources. An earlier one wins.
const (
	FromCommand Source = "command"
	FromRule    Source = "rule"
	FromMount   Source = "mount"
	FromDefault Source = "default"
)

// Verdict is what applies to one path, and why.
type Verdict struct {
	Mode   Mode   `json:"consistency"`
	Source Source `json:"source"`
	// By is the path of the command, the rule or the mount.
	By       string   `json:"by,omitempty"`
	Priority Priority `json:"priority"`
}

// Reason says in words where the mode comes from.
func (v Verdict) Reason() string {
	switch v.Source {
	case FromCommand:
		return "by pagemesh policy set " + v.By
	case FromRule:
		return "by the config's rule for " + v.By
	case FromMount:
		return "by the mount at " + v.By
	}
	return "by default"
}

// Table holds all that decides. It does not change.
type Table struct {
	Rules []Rule
	Live  []Live
}

// Uniform reports whether all paths of a mount have the same verdict.
func (t *Table) Uniform() bool { return len(t.Rules) == 0 && len(t.Live) == 0 }

// UniformBelow reports whether all that lies below a clean path has that path's verdict.
func (t *Table) UniformBelow(name string) bool {
	return !slices.ContainsFunc(t.Rules, func(r Rule) bool { return r.Reaches(name) && !r.covers(name) }) &&
		!slices.ContainsFunc(t.Live, func(l Live) bool { return string(l.Path) != name && Within(string(l.Path), name) })
}

// Decide returns the verdict on a clean path, given that of its mount. Of the
// live modes the deepest wins, and of the rules the last.
func (t *Table) Decide(name string, v Verdict) Verdict {
	for _, r := range t.Rules {
		if !r.covers(name) {
			continue
		}
		if r.Consistency != nil {
			v.Mode, v.Source, v.By = *r.Consistency, FromRule, r.Path
		}
		if r.Priority != nil {
			v.Priority = *r.Priority
		}
	}
	for _, l := range t.Live {
		if Within(name, string(l.Path)) && (v.Source != FromCommand || len(l.Path) > len(v.By)) {
			v.Mode, v.Source, v.By = l.Mode, FromCommand, string(l.Path)
		}
	}
	return v
}

// With returns a table in which a path has a live mode, or none for nil. That is t if it is so already.
func (t *Table) With(name string, m *Mode) (*Table, error) {
	named := func(l Live) bool { return string(l.Path) == name }
	if i := slices.IndexFunc(t.Live, named); i < 0 && m == nil || i >= 0 && m != nil && t.Live[i].Mode == *m {
		return t, nil
	}
	live := slices.DeleteFunc(slices.Clone(t.Live), named)
	if m != nil {
		live = append(live, Live{[]byte(name), *m})
	}
	if len(live) > MaxRules {
		return nil, fmt.Errorf("%d paths have a mode of their own, which is the limit; use a glob in a [[rule]] of the config", MaxRules)
	}
	return &Table{t.Rules, live}, nil
}

// Within reports whether a clean path is dir, or lies below it. All lie below "".
func Within(name, dir string) bool {
	rest, found := strings.CutPrefix(name, dir)
	return found && (rest == "" || dir == "" || dir == "/" || rest[0] == '/')
}
