package worker

import (
	"bufio"
	"errors"
	"io"
	"os"
	"time"

	"github.com/fxamacker/cbor/v2"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/inode"
	"github.com/pagemesh/pagemesh/agent/internal/link"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// A page is offered to peers only with its sum. At a hand-over the sums go into a file in
// memory, which the keeper keeps open and the next worker finds by its name. So no supervisor need know of it.

const (
	sumsName = "pagemesh-sums"
	// sumsPatience bounds the writing of the sums. Programs are served meanwhile.
	sumsPatience = 3 * time.Second
)

// sumsRecord is one of the sequence that the file holds.
type sumsRecord struct {
	Mount link.MountID `cbor:"1,keyasint"`
	Sums  inode.Sums   `cbor:"2,keyasint"`
}

// saveSums returns what to call if the hand-over fails.
func (w *worker) saveSums() (withdraw func()) {
	fd, err := unix.MemfdCreate(sumsName, 0)
	withdraw = func() {}
	if err == nil {
		file := os.NewFile(uintptr(fd), sumsName)
		withdraw = func() { _ = file.Close() }
		out := bufio.NewWriter(file)
		err = errors.Join(w.writeSums(cbor.NewEncoder(out)), out.Flush())
	}
	if err != nil {
		w.log.Warn("the next worker will not offer peers all that is cached here", "error", err)
	}
	return withdraw
}

func (w *worker) writeSums(to *cbor.Encoder) error {
	deadline := time.Now().Add(sumsPatience)
	for _, m := range w.allMounts() {
		for sums := range m.fs.Inodes.SaveSums() {
			if err := to.Encode(sumsRecord{m.id, sums}); err != nil {
				return err
			} else if time.Now().After(deadline) {
				return errors.New("writing the pages' sums takes more than " + sumsPatience.String())
			}
		}
	}
	return nil
}

// loadSums reads a descriptor that the last worker has left, if it is that of the sums.
func (w *worker) loadSums(fd int) {
	if name, _ := os.Readlink(origin.FD(fd).Path()); name != "/memfd:"+sumsName+" (deleted)" {
		return
	}
	file, err := os.Open(origin.FD(fd).Path())
	if err == nil {
		err = errors.Join(w.readSums(cbor.NewDecoder(bufio.NewReader(file))), file.Close())
	}
	if err != nil {
		w.log.Warn("peers are not offered all that the last worker had cached here", "error", err)
	}
}

func (w *worker) readSums(from *cbor.Decoder) error {
	var reader *origin.Cred
	for {
		var r sumsRecord
		if err := from.Decode(&r); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		// Files keep their reader, and most have the same.
		if reader != nil && r.Sums.Reader != nil && reader.Equal(r.Sums.Reader) {
			r.Sums.Reader = reader
		}
		reader = r.Sums.Reader
		w.mu.Lock()
		m := w.mounts[r.Mount]
		w.mu.Unlock()
		if m != nil {
			m.fs.Inodes.RestoreSums(r.Sums, w.probesInherited)
		}
	}
}
