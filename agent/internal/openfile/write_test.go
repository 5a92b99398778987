package openfile_test

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/openfile"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
)

func (m *mount) write(f *openfile.File, data []byte, offset int64, how openfile.Write) {
	m.hold(f, func(h openfile.Held) {
		how.Through = h.At
		n, _, err := h.WriteAt(data, offset, how)
		m.Must(err)
		m.Want("the bytes written", n, len(data))
	})
}

func TestWritesLandWhereTheyShouldHoweverTheyAreSplit(t *testing.T) {
	m, random, want := withFiles(t, policy.Mode{}, "f"), rand.New(rand.NewPCG(1, 2)), []byte("f")
	opens := []*openfile.File{m.open("f", alice, unix.O_WRONLY), m.open("f", bob, unix.O_RDWR)}
	for i := range 300 {
		data, offset := bytes.Repeat([]byte{byte(i)}, 1+random.IntN(10000)), max(0, len(want)+2000-random.IntN(20000))
		how, at := openfile.Write{Direct: random.IntN(8) == 0}, offset
		if random.IntN(4) == 0 {
			how.Flags, at = unix.RWF_APPEND, len(want)
		}
		m.write(opens[random.IntN(2)], data, int64(offset), how)
		want = append(want, make([]byte, max(0, at+len(data)-len(want)))...)
		copy(want[at:], data)
	}
	got, err := os.ReadFile(m.Origin("f"))
	m.Must(err)
	m.Want("the file is as written", bytes.Equal(got, want), true)
}

func TestEachWriterHearsOfAFailureUntilItsOwnSync(t *testing.T) {
	m := withFiles(t, policy.Mode{}, "f")
	first, second, reader := m.open("f", alice, unix.O_WRONLY), m.open("f", bob, unix.O_RDWR), m.open("f", alice, unix.O_RDONLY)
	first.FailWriters(nil)
	m.Want("the error without a failure", first.WriteError(), nil)
	first.FailWriters(unix.EDQUOT)
	first.FailWriters(errors.New("a later one"))
	for f, want := range map[*openfile.File]error{first: unix.EDQUOT, second: unix.EDQUOT, reader: nil, m.open("f", bob, unix.O_WRONLY): nil} {
		m.Want("the error", f.WriteError(), want)
	}
	first.ClearWriteError()
	m.Want("the error after a sync", first.WriteError(), nil)
	m.Want("the other writer's", second.WriteError(), unix.EDQUOT)
}

func TestWritesAreSentAndAnnouncedByTheReleaseOrInAWhile(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := withFiles(t, leased, "f")
		f := m.open("f", alice, unix.O_RDWR)
		for round := range 2 {
			for range 3 {
				f.FlushSoon()
				m.write(f, []byte("x"), 0, openfile.Write{})
			}
			m.Want("the file is dirty", f.Dirty(), true)
			time.Sleep(time.Second)
			m.Want("it is after a while", f.Dirty(), false)
			m.Want("the announcements", len(m.Announced), round+1)
		}
		m.write(f, []byte("y"), 0, openfile.Write{Mapped: true})
		release(f)
		m.Want("those after the release", len(m.Announced), 3)
		m.Want("the file counts as being written", f.Inode.Writing(), false)
	})
}
