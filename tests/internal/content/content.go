// Package content makes files whose every byte follows from a seed, so that any
// part can be checked without keeping a copy.
package content

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"
)

const (
	word  = 8
	chunk = 256 << 10
)

// ErrWrong is the cause of every mismatch.
var ErrWrong = errors.New("wrong bytes")

// Content is what a file holds. Different seeds differ all over.
type Content struct {
	Seed uint64
	Size int64
}

// At returns length bytes from an offset.
func (c Content) At(offset int64, length int) []byte {
	skip := int(offset % word)
	buf := make([]byte, (skip+length+word-1)/word*word)
	for i, n := 0, c.Seed<<32+uint64(offset/word); i < len(buf); i, n = i+word, n+1 {
		// Any bijective scramble will do: no two words, of any two files, are the same.
		x := (n + 1) * 0x9e3779b97f4a7c15
		binary.LittleEndian.PutUint64(buf[i:], x^x>>29)
	}
	return buf[skip : skip+length]
}

// Check compares data with the content at an offset.
func (c Content) Check(offset int64, data []byte) error {
	if offset+int64(len(data)) > c.Size {
		return fmt.Errorf("%w: %d of them at offset %d, in a file of %d", ErrWrong, len(data), offset, c.Size)
	}
	want := c.At(offset, len(data))
	if bytes.Equal(data, want) {
		return nil
	}
	i := 0
	for data[i] == want[i] {
		i++
	}
	return fmt.Errorf("%w: offset %d holds %#02x, not %#02x", ErrWrong, offset+int64(i), data[i], want[i])
}

// Open is os.OpenFile without Go's poller, whose registration of a FUSE file
// waits for the daemon in a way that stops the whole program.
func Open(path string, flags int) (*os.File, error) {
	fd, err := syscall.Open(path, flags|syscall.O_CLOEXEC, 0o644)
	if err != nil {
		return nil, &os.PathError{Op: "open", Path: path, Err: err}
	}
	return os.NewFile(uintptr(fd), path), nil
}

// Write gives a file this content, in place if it exists.
func (c Content) Write(path string) error {
	f, err := Open(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC)
	if err != nil {
		return err
	}
	for offset := int64(0); offset < c.Size && err == nil; offset += chunk {
		_, err = f.Write(c.At(offset, int(min(chunk, c.Size-offset))))
	}
	return errors.Join(err, f.Close())
}

// Verify reads a file from start to end, and checks every byte and the length.
func (c Content) Verify(path string) error { return c.VerifyWithProgress(path, func(int) {}) }

// VerifyWithProgress is Verify that reports each number of bytes that it has checked.
func (c Content) VerifyWithProgress(path string, checked func(int)) error {
	f, err := Open(path, os.O_RDONLY)
	if err != nil {
		return err
	}
	defer f.Close()
	buf := make([]byte, min(chunk, c.Size+1))
	for offset := int64(0); ; {
		n, err := f.Read(buf)
		switch {
		case errors.Is(err, io.EOF) && offset == c.Size:
			return nil
		case errors.Is(err, io.EOF):
			return fmt.Errorf("%s: %w: it ends after %d of %d", path, ErrWrong, offset, c.Size)
		case err != nil:
			return err
		}
		if err := c.Check(offset, buf[:n]); err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
		offset += int64(n)
		checked(n)
	}
}

// VerifyAt reads and checks one range of an open file.
func (c Content) VerifyAt(f *os.File, offset int64, length int) error {
	buf := make([]byte, length)
	if _, err := f.ReadAt(buf, offset); err != nil {
		return fmt.Errorf("%s at %d: %w", f.Name(), offset, err)
	}
	if err := c.Check(offset, buf); err != nil {
		return fmt.Errorf("%s: %w", f.Name(), err)
	}
	return nil
}
