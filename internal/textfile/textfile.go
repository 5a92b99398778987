// Package textfile reads small text files as editors save them.
package textfile

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"

	"golang.org/x/sys/unix"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// Read returns the text of a regular file of at most limit bytes, and its mode. Its errors do not name the file.
func Read(path string, limit int64) (string, fs.FileMode, error) {
	// A FIFO must not make the open wait.
	file, err := os.OpenFile(path, os.O_RDONLY|unix.O_NONBLOCK, 0)
	if err != nil {
		return "", 0, errors.Unwrap(err)
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return "", 0, errors.Unwrap(err)
	}
	if !info.Mode().IsRegular() {
		return "", 0, errors.New("it is not a regular file")
	}
	text, err := ReadAll(file, limit)
	return text, info.Mode(), err
}

// ReadAll is Read for what is open already, and may be a pipe.
func ReadAll(r io.Reader, limit int64) (string, error) {
	raw, err := io.ReadAll(io.LimitReader(r, limit+1))
	if err != nil {
		return "", cmp.Or(errors.Unwrap(err), err)
	}
	if int64(len(raw)) > limit {
		return "", fmt.Errorf("it is larger than the limit of %d bytes", limit)
	}
	if bytes.HasSuffix(raw, []byte{0}) && !bytes.HasPrefix(raw, []byte("\xff\xfe")) && !bytes.HasPrefix(raw, []byte("\xfe\xff")) {
		return string(raw), nil // a program has written it, with NULs in place of lines
	}
	return decode(raw)
}

var lineEnds = strings.NewReplacer("\r\n", "\n", "\r", "\n")

// decode follows a byte order mark, ends all lines with \n, and drops the Ctrl-Z with which DOS ended files.
func decode(raw []byte) (string, error) {
	text, _, err := transform.Bytes(unicode.BOMOverride(transform.Nop), raw)
	return strings.TrimSuffix(lineEnds.Replace(string(text)), "\x1a"), err
}
