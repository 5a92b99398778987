// Package content makes files whose every byte follows from a seed, so that any
// part can be checked without keeping a copy.
package content

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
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

// step and scramble make the words. Any bijection will do: no two words, of any two files, are the same.
const step = 0x9e3779b97f4a7c15

func scramble(x uint64) uint64 { return x ^ x>>29 }

// state returns what scramble turns into the word that holds an offset. The next word's is one step more.
func (c Content) state(offset int64) uint64 { return (c.Seed<<32 + uint64(offset/word) + 1) * step }

func (c Content) byteAt(offset int64) byte {
	return byte(scramble(c.state(offset)) >> (offset % word * 8))
}

// At returns length bytes from an offset.
func (c Content) At(offset int64, length int) []byte {
	buf := make([]byte, length)
	c.fill(offset, buf)
	return buf
}

func (c Content) fill(offset int64, buf []byte) {
	for len(buf) > 0 {
		if offset%word != 0 || len(buf) < word {
			buf[0] = c.byteAt(offset)
			buf, offset = buf[1:], offset+1
			continue
		}
		for x := c.state(offset); len(buf) >= word; x += step {
			binary.LittleEndian.PutUint64(buf, scramble(x))
			buf, offset = buf[word:], offset+word
		}
	}
}

// Check compares data with the content at an offset. It allocates nothing: in a
// benchmark it competes for the cores with what is being measured.
func (c Content) Check(offset int64, data []byte) error {
	if offset+int64(len(data)) > c.Size {
		return fmt.Errorf("%w: %d of them at offset %d, in a file of %d", ErrWrong, len(data), offset, c.Size)
	}
	for i := 0; i < len(data); i++ {
		at := offset + int64(i)
		if at%word == 0 {
			i += matchingWords(c.state(at), data[i:])
			if i == len(data) {
				break
			}
			at = offset + int64(i)
		}
		if want := c.byteAt(at); data[i] != want {
			return fmt.Errorf("%w: offset %d holds %#02x, not %#02x", ErrWrong, at, data[i], want)
		}
	}
	return nil
}

// matchingWords returns the length of a start of data that is right, in groups of four words.
func matchingWords(x uint64, data []byte) int {
	rest := data
	for le := binary.LittleEndian; len(rest) >= 4*word; rest = rest[4*word:] {
		x1, x2, x3 := x+step, x+step+step, x+step+step+step
		if (le.Uint64(rest)^scramble(x))|(le.Uint64(rest[word:])^scramble(x1))|
			(le.Uint64(rest[2*word:])^scramble(x2))|(le.Uint64(rest[3*word:])^scramble(x3)) != 0 {
			break
		}
		x = x3 + step
	}
	return len(data) - len(rest)
}

var buffers = sync.Pool{New: func() any { return new([chunk]byte) }}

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
	buf := buffers.Get().(*[chunk]byte)
	defer buffers.Put(buf)
	for offset := int64(0); offset < c.Size && err == nil; offset += chunk {
		part := buf[:min(chunk, c.Size-offset)]
		c.fill(offset, part)
		_, err = f.Write(part)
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
	whole := buffers.Get().(*[chunk]byte)
	defer buffers.Put(whole)
	buf := whole[:min(chunk, c.Size+1)]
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
