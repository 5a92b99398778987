package settings

import (
	"slices"
	"strings"
	"testing"

	"github.com/pagemesh/pagemesh/internal/allocs"
)

// Each case is what is written, and how it is shown or why it is refused.
var spellings = map[Name]map[string]string{
	"discard-batch": {" 1_000 ": "1000", "0": "from 1 to 100000", "many": "whole number"},
	"stall-timeout": {"2 s": "2s", "1 min": "1m0s", "1.5 Seconds": "1.5s", "5": "with its unit", "5m": "from 1s to 1m"},
	"read-ahead":    {"4M": "4MB", "4 MiB": "4MiB", "300k": "300kB", "1.5mib": "1536KiB", "1,5M": "must be a size", "10 GiB": "from 0 to 64MiB", "-1": "must be a size"},
	"origin-share":  {"25%": "25%", "0.1": "10%", "25": "from 0% to 100%", "NaN": "from 0% to 100%"},
	"serve-rate":    {"10G": "10GB/s", "100 MB/s": "100MB/s", "1 Gbit/s": "125MB/s", "0": "0", "fast": "must be a rate"},
	"log-level":     {"DEBUG": "debug", "warning": `the nearest is "warn"`},
	"read-ahaed":    {"1M": `the nearest is "read-ahead"`},
}

func shown(v Values, name Name) string {
	all := v.Describe()
	return all[slices.IndexFunc(all, func(s Setting) bool { return s.Name == name })].Value
}

func TestSpellings(t *testing.T) {
	for name, cases := range spellings {
		for text, want := range cases {
			v, err := Resolve(Choices{name: text})
			if err == nil && shown(v, name) != want || err != nil && (!strings.Contains(want, " ") || !strings.Contains(err.Error(), want)) {
				t.Errorf("%s = %q gives %+v (%v), want %q", name, text, v, err, want)
			}
		}
	}
}

func TestDefaultsAreShownAsTheyAreStated(t *testing.T) {
	v, _ := Resolve()
	for _, s := range v.Describe() {
		if s.Value != s.Default {
			t.Errorf("%s is %s, and its default %s", s.Name, s.Value, s.Default)
		}
	}
}

func FuzzResolve(f *testing.F) {
	for name, cases := range spellings {
		for text := range cases {
			f.Add(string(name), text)
		}
	}
	f.Fuzz(func(t *testing.T, name, text string) {
		defer allocs.Limit(t, len(name)+len(text), 0)()
		v, err := Resolve(Choices{Name(name): text})
		if err != nil {
			return
		}
		if again, err := Resolve(Choices{Name(name): shown(v, Name(name))}); err != nil || again != v {
			t.Fatalf("%s = %q gives %+v, which is read back as %+v (%v)", name, text, v, again, err)
		}
	})
}
