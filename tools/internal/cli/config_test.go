package cli

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pelletier/go-toml/v2"
	"github.com/spf13/pflag"

	"github.com/pagemesh/pagemesh/agent"
	"github.com/pagemesh/pagemesh/internal/allocs"
)

const fullConfig = `# Café
key-file = "/etc/key"
join = ["a", "b:9000,c", "d\ne[1-2]"]
listen = ":7000"
name = "n1"
run-dir = "/run/x"
bulk = "quic"
discards = false
coordinator = false
settle = "3s"
log-level = "debug"
log-format = "json"
metrics = ":9475"
discard-batch = 100
origin-share = 0.25
read-ahead = "4 MiB"

[[mount]]
origin = "/a,b"
at = "/c"
export = "x"
consistency = "close-to-open"

[[mount]]
origin = "/d"
`

func parseFlags(t *testing.T, args ...string) *options {
	t.Helper()
	o := newOptions(pflag.NewFlagSet("agent", pflag.ContinueOnError))
	if err := o.flags.Parse(args); err != nil {
		t.Fatal(err)
	}
	return o
}

func TestConfigFileAndFlags(t *testing.T) {
	path := filepath.Join(t.TempDir(), "config")
	if err := os.WriteFile(path, []byte("\ufeff"+strings.ReplaceAll(fullConfig, "\n", "\r\n")), 0o600); err != nil {
		t.Fatal(err)
	}
	want := agent.Config{
		Bulk: "quic", CacheFree: new(int64(agent.DefaultCacheFree)),
		KeyFile: "/etc/key", Join: []string{"a", "b:9000", "c", "d", "e1", "e2"}, Listen: ":7000", Name: "n1", RunDir: "/run/x",
		NoDiscards: true, NoCoordinator: true, Settle: 3 * time.Second, LogJSON: true, Metrics: ":9475",
		Choices: agent.Choices{"log-level": "debug", "discard-batch": "100", "origin-share": "0.25", "read-ahead": "4 MiB"}, Source: path,
		Mounts: []agent.Mount{{Origin: "/a,b", At: "/c", Export: "x"}, {Origin: "/d"}},
	}
	if got, err := parseFlags(t, "--config", path).resolve(); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("the file alone gives %+v (%v)", got, err)
	}
	want.Name, want.NoDiscards, want.Join, want.Mounts = "", false, []string{"z"}, []agent.Mount{{Origin: "/m"}}
	if got, err := parseFlags(t, "--config", path, "--name=", "--discards", "--join=z", "--mount=/m").resolve(); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("flags and the file give %+v (%v)", got, err)
	}
}

func TestEachFlagIsAKey(t *testing.T) {
	want := append(keysOf(layout), "config")
	got := []string{"rule"} // which only the file has
	parseFlags(t).flags.VisitAll(func(f *pflag.Flag) { got = append(got, f.Name) })
	slices.Sort(want)
	if !slices.Equal(slices.Sorted(slices.Values(got)), want) {
		t.Errorf("the flags are %q, and the keys %q", got, want)
	}
}

func TestEachDefaultCanBeWrittenInTheConfig(t *testing.T) {
	for _, e := range parseFlags(t).table {
		line := fmt.Sprintf("%s = %q", e.Name, e.Default)
		if e.Default == "" {
			continue
		} else if e.Value.Type() == "bool" {
			line = strings.ReplaceAll(line, `"`, "")
		}
		o := parseFlags(t)
		if err := new(configFile).apply(line, o.flags); err != nil || o.given[e.Name] != e.Default {
			t.Errorf("%s is read as %q (%v)", line, o.given[e.Name], err)
		}
	}
}

var badConfigs = map[string]string{
	"\nkeyfile = 'k'":                          `line 2: unknown key "keyfile"; the nearest is "key-file"`,
	"[[mounts]]\norigin = '/a'":                `line 1: unknown key "mounts"; the nearest is "mount"`,
	"[[mount]]\noriqin = '/a'":                 `line 2: unknown key "oriqin" in a mount; the nearest is "origin"`,
	"[[mount]]\nname = 'n'":                    "move it above the first [[mount]]",
	"origin = '/a'":                            "put it below a [[mount]]",
	"name = 'a'\nName = 'b'":                   `unknown key "Name"; the nearest is "name"`,
	"[[mount]]\n[[Mount]]":                     `unknown key "Mount"`,
	"[[mount]]\nat = ''\nAt = ''":              `unknown key "At"`,
	"name = 'a'\nname = 'b'":                   "line 2: key name is already defined",
	"join = 'a'":                               "join must be a list",
	"discards = 'no'":                          "discards must be true or false",
	"mount = '/a'":                             "mount must be a table",
	"settle = 2":                               "settle must be text in quotes",
	"name.first = 'a'":                         "name must be text in quotes",
	"[[mount]]\norigin = 1":                    "line 2: origin must be text in quotes",
	"name = n1":                                `line 1: the value must be "text in quotes"`,
	"discards = True":                          "true, false",
	"name = “n1”":                              "U+201C",
	"\nname =\u00a0'n1'":                       "line 2: unexpected character U+00A0",
	"\n# caf\xe9":                              "line 2: it is not UTF-8",
	"n\x00a\x00m\x00e\x00":                     "save the file as UTF-8",
	"bulk = 'pigeon'":                          `bulk = "pigeon": `,
	"log-level = 'loud'":                       `line 1: log-level = "loud": it must be one of`,
	"\nlog-level = 'wran'":                     `line 2: log-level = "wran": it must be one of debug, info, warn, error; the nearest is "warn"`,
	"# join = []\njoin = ['n[1']":              `line 2: join = "n[1": the brackets`,
	"[[mount]]\nconsistency = 'x'":             `line 2: consistency = "x"`,
	"read-ahead = [1]":                         "line 1",
	"cache-size = '1,5G'":                      "it must be a size",
	"[[mount]]\nconsistency = 'lease'":         "needs its duration",
	"\n[[rule]]\npriority = 'pin'":             "line 2: a rule has no path",
	"[[rule]]\npath = '/a'":                    "line 2: the rule for \"/a\" sets nothing",
	"[[rule]]\npath = 'a'\npriority = 'pin'":   "must start with /",
	"[[rule]]\npath = '/a['\npriority = 'pin'": "unclosed",
	"[[rule]]\npath = '/a'\npriority = 'pinn'": `the nearest is "pin"`,
	"[[rule]]\npth = '/a'":                     `line 2: unknown key "pth" in a rule; the nearest is "path"`,
	"priority = 'pin'":                         "put it below a [[rule]]",
	"settle = '2'":                             "with its unit",
}

func TestBadConfigNamesItsCause(t *testing.T) {
	for text, want := range badConfigs {
		if err := new(configFile).apply(text, parseFlags(t).flags); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v, want %q", text, err, want)
		}
	}
}

func FuzzConfig(f *testing.F) {
	f.Add(fullConfig)
	for text := range badConfigs {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		o := parseFlags(t, "--name=flag")
		var file configFile
		check := allocs.Limit(t, len(text), 256<<20) // the host list that reaches the limit, and the one that passes it
		err := file.apply(text, o.flags)
		check()
		if o.fields.Name != "flag" {
			t.Fatal("the file has overruled a flag")
		}
		if err != nil {
			return
		}
		var plain map[string]any
		if err := toml.Unmarshal([]byte(text), &plain); err != nil {
			t.Fatalf("accepted what is not TOML: %v", err)
		}
		for key, value := range plain {
			if !slices.Contains(keysOf(layout), key) {
				t.Errorf("accepted the key %q", key)
			} else if tables, ok := value.([]any); ok && key == "mount" && len(tables) != len(file.mounts) {
				t.Errorf("%d of %d mounts are read", len(file.mounts), len(tables))
			}
		}
		for key, got := range map[string]string{"key-file": o.fields.KeyFile, "listen": o.fields.Listen, "run-dir": o.fields.RunDir} {
			if want, given := plain[key]; given && want != got {
				t.Errorf("%s = %q is read as %q", key, want, got)
			}
		}
	})
}
