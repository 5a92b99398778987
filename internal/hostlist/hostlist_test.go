package hostlist

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/pagemesh/pagemesh/internal/allocs"
)

var lists = map[string]string{
	"":                           "",
	" a, b\tc,,":                 "a b c",
	"n[008-011]":                 "n008 n009 n010 n011",
	"n[9-10, 3]-ib:7000,x":       "n9-ib:7000 n10-ib:7000 n3-ib:7000 x",
	"r[1-2]n[1-2]":               "r1n1 r1n2 r2n1 r2n2",
	"10.0.0.[1-2]":               "10.0.0.1 10.0.0.2",
	"[fd00::1]:7000,fd00::2,[1]": "[fd00::1]:7000 fd00::2 1",
}

var badLists = map[string]string{
	"n[1-2":                 "do not pair",
	"n1]":                   "do not pair",
	"n[]":                   "must hold numbers",
	"n[3-1]":                "rising",
	"n[a-b]":                "must hold numbers",
	"n[0-4000000000]":       "more than 100000",
	"a[1-999]b[1-999]":      "more than 100000",
	"a[1-100000],b":         "more than 100000",
	"a[1-60000],b[1-60000]": "more than 100000",
}

func TestExpand(t *testing.T) {
	for text, want := range lists {
		if got, err := Expand(text); err != nil || strings.Join(got, " ") != want {
			t.Errorf("%q gives %q (%v), want %q", text, got, err, want)
		}
	}
	for text, want := range badLists {
		if _, err := Expand(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v, want %q", text, err, want)
		}
	}
}

func TestFileReadsAsEditorsSaveIt(t *testing.T) {
	path := filepath.Join(t.TempDir(), "hosts")
	for _, text := range []string{"a\nn[1-2]\n", "\ufeff a \r\n\r\n# rack 1\r\nn[1-2] # last", "\xff\xfea\x00\n\x00n\x001\x00,\x00n\x002\x00"} {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if got, err := Read("@" + path); err != nil || !slices.Equal(got, []string{"a", "n1", "n2"}) {
			t.Errorf("%q gives %q (%v)", text, got, err)
		}
	}
}

func FuzzExpand(f *testing.F) {
	for _, texts := range []map[string]string{lists, badLists} {
		for text := range texts {
			f.Add(text)
		}
	}
	f.Add("n[1-999]" + strings.Repeat("[1]", 500))
	f.Fuzz(func(t *testing.T, text string) {
		check := allocs.Limit(t, len(text), 128<<20) // the most hosts, with the longest names
		hosts, err := Expand(text)
		check()
		if err != nil {
			return
		}
		if again, err := Expand(strings.Join(hosts, ",")); len(hosts) > Max || err != nil || !slices.Equal(again, hosts) {
			t.Fatalf("%q gives %d hosts, which are read back as %d (%v)", text, len(hosts), len(again), err)
		}
	})
}
