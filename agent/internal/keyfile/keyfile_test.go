package keyfile

import (
	"encoding/base64"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/internal/allocs"
)

var (
	first, second = pagemesh.Key{1, 0xfb, 0xff}, pagemesh.Key{2}
	one, two      = format(first), format(second)
)

func format(keys ...pagemesh.Key) string {
	var lines []string
	for _, key := range keys {
		lines = append(lines, base64.StdEncoding.EncodeToString(key[:]))
	}
	return strings.Join(lines, "\n")
}

func distinct(n int) (keys []pagemesh.Key) {
	for i := range n {
		keys = append(keys, pagemesh.Key{byte(i)})
	}
	return keys
}

func write(t *testing.T, text string, mode fs.FileMode) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "key")
	if err := os.WriteFile(path, []byte(text), mode); err != nil {
		t.Fatal(err)
	}
	if err := os.Chmod(path, mode); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestCreate(t *testing.T) {
	dir := t.TempDir()
	var keys []pagemesh.Key
	for _, step := range []struct{ name, want string }{{"a", ""}, {"a", "exists"}, {"b", ""}} {
		path := filepath.Join(dir, step.name)
		if err := Create(path); (err == nil) != (step.want == "") || err != nil && !strings.Contains(err.Error(), step.want) {
			t.Fatalf("Create(%s): %v, want %q", step.name, err, step.want)
		}
		read, err := Read(path)
		if err != nil || len(read) != 1 {
			t.Fatalf("%d keys, %v", len(read), err)
		}
		keys = append(keys, read[0])
	}
	if keys[0] != keys[1] || keys[0] == keys[2] {
		t.Error("a key was overwritten, or made twice")
	}
}

var accepted = map[string][]pagemesh.Key{
	one:                                     {first},
	two + "\n" + one + "\n" + two:           {second, first},
	"# old\n\n\t" + one + " # new\n#" + two: {first},
	"\ufeff" + one + "\r\n\ufeff" + two:     {first, second},
	format(distinct(maxKeys)...):            distinct(maxKeys),
}

func TestRead(t *testing.T) {
	for text, want := range accepted {
		if got, err := Read(write(t, text, 0o400)); err != nil || !slices.Equal(got, want) {
			t.Errorf("%q gives %q (%v)", text, format(got...), err)
		}
	}
}

var refused = []struct {
	text string
	mode fs.FileMode
	want string
}{
	{"# " + one, 0o600, "has no key"},
	{two + "\n" + one[:43], 0o600, "line 2 is not a key"},
	{one + two, 0o600, "line 1 is not a key"},
	{one[:40], 0o600, "line 1 is too short"},
	{one[:40] + two, 0o600, "line 1 is too long"},
	{format(distinct(maxKeys + 1)...), 0o600, "more than 16 keys"},
	{one, 0o640, "chmod 600"},
	{one, 0o602, "chmod 600"},
}

func TestReadRefuses(t *testing.T) {
	for _, c := range refused {
		path := write(t, c.text, c.mode)
		keys, err := Read(path)
		if keys != nil || err == nil || !strings.Contains(err.Error(), c.want) || !strings.Contains(err.Error(), path) || strings.Contains(err.Error(), one[:8]) {
			t.Errorf("%q: %v, want %q", c.text, err, c.want)
		}
	}
	if _, err := Read(write(t, one+strings.Repeat("\n", maxSize), 0o600)); err == nil {
		t.Error("a file over the limit was read")
	}
}

func FuzzParse(f *testing.F) {
	for text := range accepted {
		f.Add(text)
	}
	for _, c := range refused {
		f.Add(c.text)
	}
	// An error that has only these forms cannot quote a secret.
	harmless := regexp.MustCompile(`^(it has (no key|more than 16 keys)|line \d+ is (not a key: it is cut short, or is not base64|too (short|long): it has \d+ bytes, and a key has 32))$`)
	f.Fuzz(func(t *testing.T, text string) {
		defer allocs.Limit(t, len(text), 0)()
		keys, err := parse(text)
		if err != nil {
			if keys != nil || !harmless.MatchString(err.Error()) {
				t.Fatalf("%d keys, and the error %q", len(keys), err)
			}
			return
		}
		again, err := parse(format(keys...) + "\n" + text)
		if len(keys) == 0 || len(keys) > maxKeys || err != nil || !slices.Equal(again, keys) {
			t.Fatalf("%q is read back as %q (%v)", format(keys...), format(again...), err)
		}
	})
}
