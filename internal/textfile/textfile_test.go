package textfile

import (
	"encoding/binary"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"
	"unicode/utf8"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/internal/allocs"
)

func inUTF16(text string, order binary.AppendByteOrder) (raw []byte) {
	for _, unit := range utf16.Encode([]rune(text)) {
		raw = order.AppendUint16(raw, unit)
	}
	return raw
}

func TestReadKeepsToTheLimit(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte("a\r\nb"), 0o600); err != nil {
		t.Fatal(err)
	}
	if text, mode, err := Read(path, 4); text != "a\nb" || mode != 0o600 || err != nil {
		t.Errorf("at the limit: %q, %v, %v", text, mode, err)
	}
	if text, _, err := Read(path, 3); text != "" || err == nil || !strings.Contains(err.Error(), "limit of 3 bytes") {
		t.Errorf("over the limit: %q, %v", text, err)
	}
}

func TestReadRefusesWhatIsNoFile(t *testing.T) {
	dir := t.TempDir()
	if err := unix.Mkfifo(dir+"/fifo", 0o600); err != nil {
		t.Fatal(err)
	}
	for _, path := range []string{dir, dir + "/fifo"} {
		if _, _, err := Read(path, 10); err == nil || err.Error() != "it is not a regular file" {
			t.Errorf("%s: %v", path, err)
		}
	}
	if _, _, err := Read(dir+"/absent", 10); !errors.Is(err, fs.ErrNotExist) || strings.Contains(err.Error(), dir) {
		t.Errorf("an absent file: %v", err)
	}
}

// FuzzDecode also saves the input as editors would, and wants it back.
func FuzzDecode(f *testing.F) {
	for _, seed := range []string{"", "a", "a = \"é😀\"\nb\n", "a\r\r\nb\r", "\xff\xfea", "\xfe\xff\xd8\x00", "\xef\xbb", "caf\xe9", "\x1a\x1a", "a\x00b\x00"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		defer allocs.Limit(t, len(text), 0)()
		if got, _ := decode([]byte(text)); strings.Contains(got, "\r") || len(got) > 2*len(text) {
			t.Fatalf("%q decodes as %q", text, got)
		}
		if !utf8.ValidString(text) || strings.ContainsAny(text, "\x00\r\x1a\ufeff") {
			return
		}
		dos := strings.ReplaceAll(text, "\n", "\r\n")
		for form, raw := range map[string][]byte{
			"plain":    []byte(text),
			"BOM":      []byte("\ufeff" + text),
			"DOS":      []byte(dos + "\x1a"),
			"CR":       []byte(strings.ReplaceAll(text, "\n", "\r")),
			"UTF-16LE": inUTF16("\ufeff"+dos, binary.LittleEndian),
			"UTF-16BE": inUTF16("\ufeff"+dos, binary.BigEndian),
		} {
			if got, err := decode(raw); got != text || err != nil {
				t.Errorf("%q saved as %s decodes as %q (%v)", text, form, got, err)
			}
		}
	})
}
