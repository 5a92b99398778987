package main

import (
	"os"
	"strconv"
	"strings"
	"testing"
	"unicode/utf8"
)

func TestExitCodes(t *testing.T) {
	t.Chdir(t.TempDir())
	t.Setenv("PAGEMESH_ROLE", "checker") // so that a config accepted by mistake mounts nothing
	const agent = "agent --run-dir /absent --listen 127.0.0.1 "
	for _, c := range []struct {
		line string
		code int
		want string
	}{
		{"--help", 0, "keygen"},
		{"agent --help", 0, "--key-file"},
		{"keygen key", 0, ""},
		{"keygen key", exitFailed, "exists"},
		{"keygen absent/key", exitFailed, "cannot create"},
		{"status --run-dir .", exitFailed, "no agent runs"},
		{"restart --run-dir .", exitFailed, "no agent runs"},
		{"keygen", exitUsage, "FILE is missing"},
		{"keygen a b", exitUsage, `unexpected argument "b"`},
		{"staus", exitUsage, "did you mean status?"},
		{agent + "--\x1b[2J", exitUsage, `--\x1b[2J; see pagemesh agent --help`},
		{agent + "--bulk pigeon", exitUsage, "lanes"},
		{agent + "--mount nfs", exitUsage, "no --key-file"},
		{agent + "--key-file key", exitUsage, "nothing to cover"},
		{agent + "--key-file key --mount nfs,ro", exitUsage, `unknown option "ro"`},
		{agent + "--key-file key --mount nfs,consistency=none", exitUsage, "consistency"},
		{agent + "--key-file key --mount nfs --settle 0", exitUsage, "above 0"},
		{agent + "--key-file absent --mount nfs", exitUsage, "cannot read the key file"},
		{agent + "--config absent", exitUsage, "cannot read the config"},
		{agent + "--config key", exitUsage, "line 1"},
	} {
		var stdout, stderr strings.Builder
		code := run(strings.Fields(c.line), &stdout, &stderr)
		said, other := stdout.String(), stderr.String()
		if c.code != 0 {
			said, other = other, said
		}
		if code != c.code || !strings.Contains(said, c.want) || other != "" || code != 0 && strings.Count(said, "\n") != 1 {
			t.Errorf("%q exits with %d, and prints %q and %q; want %d and %q", c.line, code, &stdout, &stderr, c.code, c.want)
		}
		if key, err := os.ReadFile("key"); err == nil && strings.Contains(said, string(key[:8])) {
			t.Errorf("%q prints the key", c.line)
		}
	}
}

func FuzzPrintable(f *testing.F) {
	for _, seed := range []string{"", `a "b" \n`, "nœud 😀", "\x1b[2J\r\n\t", "\u202e\u009b", "\xff\ufffd\xe2\x82"} {
		f.Add(seed)
	}
	hidden := func(r rune) bool { return !strconv.IsGraphic(r) }
	f.Fuzz(func(t *testing.T, text string) {
		shown := printable(text)
		if !utf8.ValidString(shown) || strings.ContainsFunc(shown, hidden) || printable(shown) != shown {
			t.Fatalf("%q is shown as %q", text, shown)
		}
		if utf8.ValidString(text) && !strings.ContainsFunc(text, hidden) && shown != text {
			t.Fatalf("%q needs no escapes, and is shown as %q", text, shown)
		}
		if back, err := strconv.Unquote(`"` + shown + `"`); !strings.ContainsAny(text, `"\`) && (err != nil || back != text) {
			t.Fatalf("%q cannot be told from %q", text, shown)
		}
	})
}
