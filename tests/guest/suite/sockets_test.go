//go:build guest

package suite_test

import (
	"errors"
	"net"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/poll"
)

// talk connects to a socket, and fails unless its listener takes the connection.
func talk(listener net.Listener, path string) error {
	conn, err := net.Dial("unix", path)
	if err != nil {
		return err
	}
	accepted, err := listener.Accept()
	if err != nil {
		return errors.Join(err, conn.Close())
	}
	return errors.Join(accepted.Close(), conn.Close())
}

func (s *scene) listen(path string) net.Listener {
	s.Helper()
	listener, err := net.Listen("unix", path)
	s.must(err)
	s.Cleanup(func() { _ = listener.Close() })
	return listener
}

func TestSocketsAndFIFOsWork(t *testing.T) {
	compare(t, func(s *scene) {
		s.must(errors.Join(os.Mkdir(s.a("private"), 0o700), unix.Mkfifo(s.a("private/fifo"), 0o600)))
		listener, fifo := s.listen(s.a("private/socket")), s.open(s.a("private/fifo"), os.O_RDWR)
		socket := s.a("private/socket")
		for _, step := range []struct {
			what string
			do   func() error
		}{
			{"at once", func() error { return nil }},
			{"after chmod", func() error { nextTick(); return errors.Join(os.Chmod(socket, 0o600), os.Chmod(fifo.Name(), 0o640)) }},
			{"after another user's try", func() error { bob.Do(func() { s.refused("connect", talk(listener, socket), unix.EACCES) }); return nil }},
			{"by a second name", func() error {
				old := socket
				socket = s.a("private/linked")
				return errors.Join(os.Link(old, socket), os.Remove(old))
			}},
			{"after another node's rename", func() error {
				nextTick()
				socket = s.a("private/renamed")
				s.must(os.Rename(s.b("private/linked"), s.b("private/renamed")))
				return poll.Until(func() error { return unix.Access(socket, 0) })
			}},
			{"after a restart", func() error {
				if agent := s.cluster[0].Agent; agent != nil {
					return agent.Restart()
				}
				return nil
			}},
		} {
			s.must(step.do())
			if err := errors.Join(talk(listener, socket), os.WriteFile(fifo.Name(), []byte("x"), 0)); err != nil {
				s.Fatal(step.what, err)
			}
			s.must(fifo.SetReadDeadline(time.Now().Add(poll.Patience)))
			_, err := fifo.Read(make([]byte, 1))
			s.must(err)
		}
	})
	if !*plain {
		s := newScene(t, covered, "")
		s.must(covered.AwaitMembers())
	}
}
