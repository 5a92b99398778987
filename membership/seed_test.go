package membership

import (
	"net/netip"
	"testing"

	"github.com/pagemesh/pagemesh/internal/allocs"
)

// seedTexts has the zero Seed for what must be refused.
var seedTexts = map[string]Seed{
	"n1":                    {"n1", DefaultPort},
	" n-1.example_:80\n":    {"n-1.example_", 80},
	"127.0.0.1:65534":       {"127.0.0.1", 65534},
	"::1":                   {"::1", DefaultPort},
	"[::1]":                 {"::1", DefaultPort},
	"[0:0::1]:80":           {"::1", 80},
	"[::ffff:127.0.0.1]:80": {"127.0.0.1", 80},
	"fe80::1%eth0":          {"fe80::1%eth0", DefaultPort},
	"[fe80::1%eth0]:80":     {"fe80::1%eth0", 80},

	"": {}, ":80": {}, "n1:": {}, "n1:0": {}, "n1:65535": {}, "n1:http": {}, "n1:1:2": {},
	"n 1": {}, "n1,n2": {}, "nö": {}, "[::1": {}, "::1]": {}, "[n1]": {}, "::1%a b": {},
}

func TestParseSeed(t *testing.T) {
	for text, want := range seedTexts {
		if got, err := ParseSeed(text, DefaultPort); got != want || (err != nil) != (want == Seed{}) {
			t.Errorf("%q gives %+v (%v), want %+v", text, got, err, want)
		}
	}
}

func FuzzParseSeed(f *testing.F) {
	for text := range seedTexts {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		defer allocs.Limit(t, len(text), 0)()
		seed, err := ParseSeed(text, DefaultPort)
		if err != nil {
			return
		}
		if again, err := ParseSeed(seed.String(), 1); err != nil || again != seed || seed.Port == 0 || seed.Port == 65535 {
			t.Fatalf("%q gives %+v, and that gives %+v (%v)", text, seed, again, err)
		}
	})
}

func TestLoopbackSeedChoosesLoopback(t *testing.T) {
	if addr, err := ChooseAddress(t.Context(), []Seed{{"127.0.0.1", DefaultPort}}); err != nil || addr != netip.MustParseAddr("127.0.0.1") {
		t.Errorf("the address is %v (%v)", addr, err)
	}
}
