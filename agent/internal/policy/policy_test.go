package policy

import (
	"fmt"
	"path"
	"strings"
	"testing"
	"time"

	"github.com/fxamacker/cbor/v2"

	"github.com/pagemesh/pagemesh/internal/allocs"
)

var goodModes = map[string]string{
	"strict": "strict", "close-to-open": "close-to-open", " Immutable ": "immutable",
	"lease:5m": "lease:5m", "LEASE: 5 minutes": "lease:5m", "lease:90s": "lease:1m30s", "lease:600s": "lease:10m",
	"lease:60m": "lease:1h", "lease:70m": "lease:1h10m", "lease:3610s": "lease:1h0m10s", "lease:0.5ms": "lease:500µs", "lease:8760h": "lease:8760h",
}

var badModes = map[string]string{
	"": "must be one of", "imutable": `the nearest is "immutable"`, "lease=5m": `the nearest is "lease"`,
	"lease": "needs its duration", "strict:5m": "strict takes no duration", "immutable:": "immutable takes no duration",
	"lease:": "with its unit", "lease:5": "with its unit", "lease:0s": "above 0", "lease:-1s": "above 0", "lease:8761h": "at most 8760h",
	"lease:5m:5m": "with its unit", "lease:99999999999h": "at most 8760h",
}

func TestParseMode(t *testing.T) {
	for text, want := range goodModes {
		if m, err := ParseMode(text); err != nil || m.String() != want {
			t.Errorf("%q gives %v (%v), want %s", text, m, err, want)
		}
	}
	for text, want := range badModes {
		if _, err := ParseMode(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v, want %q", text, err, want)
		}
	}
	if m := *mode("lease:2s"); m != (Mode{Lease, 2 * time.Second}) || *mode("close-to-open") != (Mode{}) {
		t.Errorf("lease:2s is %#v, or close-to-open is not the zero value", m)
	}
}

func FuzzParseMode(f *testing.F) {
	for _, texts := range []map[string]string{goodModes, badModes} {
		for text := range texts {
			f.Add(text)
		}
	}
	f.Add("pin")
	f.Fuzz(func(t *testing.T, text string) {
		defer allocs.Limit(t, len(text), 0)()
		if p, err := ParsePriority(text); err == nil && !strings.EqualFold(p.String(), strings.TrimSpace(text)) {
			t.Errorf("%q is read as %s", text, p)
		}
		m, err := ParseMode(text)
		if err != nil {
			return
		}
		if (m.Kind == Lease) != (m.Term > 0) || m.Term > MaxTerm {
			t.Errorf("%q is read as %#v", text, m)
		}
		var again Mode
		if wire, err := cbor.Marshal(m); err != nil || cbor.Unmarshal(wire, &again) != nil || again != m {
			t.Errorf("%q is read as %v, and that as %v (%v)", text, m, again, err)
		}
	})
}

func mode(text string) *Mode {
	m, err := ParseMode(text)
	if err != nil {
		panic(err)
	}
	return &m
}

var globs = []struct{ pattern, covered, spared string }{
	{"/", "/ /a/b", ""},
	{"/sw", "/sw /sw/a/b", "/ /swap /x/sw /SW"},
	{"/home/*/envs", "/home/a/envs /home/.b/envs/x/y /home/\xff/envs", "/home/a /home/envs /home/a/b/envs /home/a/envs2"},
	{"/sw/*", "/sw/a /sw/a/b", "/sw"},
	{"/sw/**", "/sw /sw/a/b", "/swap"},
	{"**/*.log", "/a.log /a/b/c.log /a.log/b", "/a.logs /log"},
	{"/a/**/lib", "/a/lib /a/b/c/lib/d", "/lib /a/glib"},
	{"/{sw,opt}/v[0-9]?", "/sw/v1a /opt/v2é/x", "/usr/v1a /sw/v1 /sw/vxa"},
	{`/a\[1]\*`, "/a[1]*", "/a1 /a[1]b"},
}

func TestRuleCoversWhatMatchesAndAllBelow(t *testing.T) {
	for _, c := range globs {
		r := Rule{Path: c.pattern, Priority: new(Pin)}
		if err := r.Check(); err != nil {
			t.Error(err)
		}
		for names, want := range map[string]bool{c.covered: true, c.spared: false} {
			for name := range strings.FieldsSeq(names) {
				if r.covers(name) != want {
					t.Errorf("%s covers %q: %v", c.pattern, name, !want)
				}
			}
		}
	}
}

func FuzzRule(f *testing.F) {
	for _, c := range globs {
		f.Add(c.pattern, strings.Fields(c.covered)[0])
	}
	f.Add(`/a\`, "/a")
	f.Add("/{a,{b,[}", "/b")
	f.Fuzz(func(t *testing.T, pattern, name string) {
		defer allocs.Limit(t, len(pattern)+len(name), 0)()
		// Stars and braces take time that grows steeply with their number.
		if r := (Rule{Path: pattern, Priority: new(Pin)}); len(pattern) < 32 && len(name) < 32 && r.Check() == nil {
			name = path.Join("/", name)
			if r.covers(name) && !r.covers(path.Join(name, "x")) {
				t.Errorf("%q covers %q, but not what is below", pattern, name)
			}
		}
	})
}

func TestBadRules(t *testing.T) {
	for pattern, want := range map[string]string{
		"": "no path", "sw": "must start with", "*.log": "must start with", "~/envs": "must start with",
		"/a[": "unclosed", "/{a,b": "unclosed", strings.Repeat("/a", maxPattern): "the limit",
	} {
		if err := (Rule{Path: pattern, Consistency: &Mode{}}).Check(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.20q: %v, want %q", pattern, err, want)
		}
	}
	if (Rule{Path: "/a"}).Check() == nil {
		t.Error("a rule that sets nothing passes")
	}
}

func TestPrecedence(t *testing.T) {
	table := &Table{
		Rules: []Rule{
			{"/m/sw/deep", mode("strict"), nil}, {"/m/sw", mode("immutable"), new(High)},
			{"**/*.log", mode("close-to-open"), nil}, {"/m/*/big", nil, new(Never)},
		},
		Live: []Live{{[]byte("/m/sw/dev/a"), *mode("strict")}, {[]byte("/m/sw/dev"), *mode("lease:1s")}, {[]byte("/m/*"), *mode("strict")}},
	}
	mount := Verdict{Mode: *mode("lease:5m"), Source: FromMount, By: "/m"}
	for name, want := range map[string]string{
		"/m/home":         "lease:5m by the mount at /m, normal",
		"/m/home/big":     "lease:5m by the mount at /m, never",
		"/m/sw/deep/x":    "immutable by the config's rule for /m/sw, high",
		"/m/sw/big":       "immutable by the config's rule for /m/sw, never",
		"/m/sw/a.log":     "close-to-open by the config's rule for **/*.log, high",
		"/m/sw/device":    "immutable by the config's rule for /m/sw, high",
		"/m/sw/dev/b.log": "lease:1s by pagemesh policy set /m/sw/dev, high",
		"/m/sw/dev/a/b":   "strict by pagemesh policy set /m/sw/dev/a, high",
	} {
		if v := table.Decide(name, mount); fmt.Sprintf("%s %s, %s", v.Mode, v.Reason(), v.Priority) != want {
			t.Errorf("%s has %+v, want %s", name, v, want)
		}
	}
}

func TestLiveModes(t *testing.T) {
	with := func(table *Table, name string, m *Mode) *Table {
		t.Helper()
		table, err := table.With(name, m)
		if err != nil {
			t.Fatal(err)
		}
		return table
	}
	first := with(&Table{}, "/a", mode("strict"))
	second := with(first, "/a", mode("immutable"))
	if first.Decide("/a", Verdict{}).Mode.Kind != Strict || second.Decide("/a", Verdict{}).Mode.Kind != Immutable || !with(second, "/a", nil).Uniform() {
		t.Errorf("the tables are %v and %v", first, second)
	}
	if with(first, "/a", mode("strict")) != first || with(first, "/a/b", nil) != first {
		t.Error("what changes nothing gives another table")
	}
	for i := range MaxRules - 1 {
		first = with(first, fmt.Sprint("/", i), &Mode{})
	}
	if _, err := with(first, "/a", &Mode{}).With("/b", &Mode{}); err == nil {
		t.Error("the live modes have no limit")
	}
}
