package settings

import "testing"

func TestBitsAreBitsAndDoubtsAreNamed(t *testing.T) {
	type reading struct {
		shown    string
		doubtful bool
	}
	for name, cases := range map[Name]map[string]reading{
		"serve-rate": {
			"1Gb/s": {"125MB/s", true}, "800 Mb": {"100MB/s", true}, "8Gib/s": {"1GiB/s", true},
			"1Gbps": {"125MB/s", false}, "8 mbps": {"1MB/s", false}, "1 GBit/s": {"125MB/s", false}, "8Mbits/sec": {"1MB/s", false},
			"1GB/s": {"1GB/s", false}, "5MBps": {"5MB/s", false}, "200B/s": {"200/s", false}, "125_000_000": {"125MB/s", false}, "0": {"0", false},
			"1gb/s": {"1GB/s", true}, "10G": {"10GB/s", true}, "200": {"200/s", true}, "200/s": {"200/s", true},
		},
		"read-ahead":   {"4096": {"4KiB", true}, "8Mb": {"8MB", true}, "8mb": {"8MB", false}, "4M": {"4MB", false}, "1048576": {"1MiB", false}, "0": {"0", false}},
		"origin-share": {"1": {"100%", true}, "1%": {"1%", false}, "0.5": {"50%", false}},
	} {
		for text, want := range cases {
			c := Choices{name: text}
			if got := (reading{c.Plain()[name], len(c.Doubts()) > 0}); got != want {
				t.Errorf("%s = %q gives %v %q, want %v", name, text, got, c.Doubts(), want)
			}
		}
	}
}
