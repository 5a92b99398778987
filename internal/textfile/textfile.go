// Package textfile reads small text files as editors save them.
package textfile

import (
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
	raw, err := io.ReadAll(io.LimitReader(file, limit+1))
	if err != nil {
		return "", 0, errors.Unwrap(err)
	}
	if int64(len(raw)) > limit {
		return "", 0, fmt.Errorf("it is larger than the limit of %d bytes", limit)
	}
	text, err := decode(raw)
	return text, info.Mode(), err
}

var lineEnds = strings.NewReplacer("\r\n", "\n", "\r", "\n")

// decode follows a byte order mark, ends all lines with \n, and drops the Ctrl-Z with which DOS ended files.
func decode(raw []byte) (string, error) {
	text, _, err := transform.Bytes(unicode.BOMOverride(transform.Nop), raw)
	return strings.TrimSuffix(lineEnds.Replace(string(text)), "\x1a"), err
}
