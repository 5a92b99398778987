package cli

import (
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/pagemesh/pagemesh/internal/allocs"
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
		{"version", 0, "linux/"},
		{"top --run-dir .", exitFailed, "no agent runs"},
		{"top --interval 1ms", exitUsage, "at least"},
		{"where .", exitFailed, "not on a pagemesh mount"},
		{"warm", exitUsage, "PATH is missing"},
		{"warm --from absent", exitUsage, "cannot read the path list"},
		{"warm --user root .", exitUsage, "goes with --nodes"},
		{"warm --nodes , .", exitUsage, "names no node"},
		{"warm --nodes n1 --user no-such-user .", exitUsage, "does not know"},
		{"evict --nodes n[2-1] .", exitUsage, "rising"},
		{"ping n1 --count 0", exitUsage, "1 to 100"},
		{"tune sett", exitUsage, "did you mean set?"},
		{"tune get readahead", exitUsage, `the nearest is "read-ahead"`},
		{"tune set read-ahead", exitUsage, "has no value"},
		{"tune set read-ahead 10 GiB", exitUsage, "from 0 to 64MiB"},
		{"mount /a,at=/a/b", exitUsage, "one within the other"},
		{agent + "--key-file key --mount nfs --metrics 9475", exitUsage, "give ADDR:PORT"},
		{"keygen", exitUsage, "FILE is missing"},
		{"keygen a b", exitUsage, `unexpected argument "b"`},
		{"staus", exitUsage, "did you mean status?"},
		{agent + "--\x1b[2J", exitUsage, `--\x1b[2J; see pagemesh agent --help`},
		{agent + "--bulk pigeon", exitUsage, `the nearest is "auto"`},
		{agent + "--mount nfs", exitUsage, "no --key-file"},
		{agent + "--key-file key", exitUsage, "nothing to cover"},
		{agent + "--key-file key --mount nfs,exprot=x", exitUsage, `unknown option "exprot"; the nearest is "export"`},
		{agent + "--key-file key --mount nfs,consistency=none", exitUsage, "consistency"},
		{agent + "--key-file key --mount nfs --settle 0", exitUsage, "above 0"},
		{agent + "--key-file absent --mount nfs", exitUsage, "cannot read the key file"},
		{agent + "--config absent", exitUsage, "cannot read the config"},
		{agent + "--config key", exitUsage, "line 1"},
	} {
		var stdout, stderr strings.Builder
		code := Run(strings.Fields(c.line), &stdout, &stderr)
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

func TestEveryCommandHasAnExample(t *testing.T) {
	for queue := []*cobra.Command{Root()}; len(queue) > 0; queue = append(queue[1:], queue[0].Commands()...) {
		if cmd := queue[0]; !strings.Contains(cmd.Example, cmd.CommandPath()) {
			t.Errorf("%s has the example %q", cmd.CommandPath(), cmd.Example)
		}
	}
}

func TestPathListReadsAsEditorsSaveIt(t *testing.T) {
	for _, text := range []string{"/a b\n/é,c\n", "\ufeff /a b \r\n\r\n\t/é,c", "\xff\xfe/\x00a\x00 \x00b\x00\n\x00/\x00\xe9\x00,\x00c\x00", "/a b\x00/é,c\x00"} {
		if got, err := readPathList("-", strings.NewReader(text)); err != nil || !slices.Equal(got, []string{"/a b", "/é,c"}) {
			t.Errorf("%q gives %q (%v)", text, got, err)
		}
	}
}

func FuzzPathList(f *testing.F) {
	f.Add(" /a \n\n/b")
	f.Fuzz(func(t *testing.T, text string) {
		defer allocs.Limit(t, len(text), 0)()
		for _, path := range splitPaths(text) {
			if path == "" || strings.Contains(path, "\x00") || !strings.Contains(text, path) {
				t.Fatalf("%q gives the path %q", text, path)
			}
		}
	})
}

func FuzzPrintable(f *testing.F) {
	for _, seed := range []string{"", `a "b" \n`, "nœud 😀", "\x1b[2J\r\n\t", "\u202e\u009b", "\xff\ufffd\xe2\x82"} {
		f.Add(seed)
	}
	hidden := func(r rune) bool { return !strconv.IsGraphic(r) }
	f.Fuzz(func(t *testing.T, text string) {
		defer allocs.Limit(t, len(text), 0)()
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
