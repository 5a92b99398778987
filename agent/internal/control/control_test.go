package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"runtime"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/internal/allocs"
)

// serve returns the run directory of a server that all users can reach.
func serve(t *testing.T, handle Handler) string {
	t.Helper()
	dir, err := os.MkdirTemp("/tmp", "control") // TMPDIR may be too long for a socket, or private
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	listener, err := net.Listen("unix", WorkerSocket.In(dir))
	if err := errors.Join(err, os.Chmod(dir, 0o755), os.Chmod(WorkerSocket.In(dir), 0o666)); err != nil {
		t.Fatal(err)
	}
	ended := make(chan struct{})
	go func() { Serve(listener, handle); close(ended) }()
	t.Cleanup(func() { _ = listener.Close(); <-ended })
	return dir
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("the error is %v, want %q", err, text)
	}
}

func TestAsk(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	dir := serve(t, func(_ context.Context, r Request, uid uint32) (Reply, error) {
		switch r.Command {
		case ShowStatus:
			return Reply{Status: &Status{Name: "n1"}}, nil
		case Restart:
			cancel()
			<-t.Context().Done()
		}
		return Reply{}, fmt.Errorf("user %d may not %s", uid, r.Command)
	})
	if reply, err := Ask(ctx, dir, WorkerSocket, Request{Command: ShowStatus}); err != nil || reply.Status.Name != "n1" {
		t.Errorf("the reply is %+v (%v)", reply, err)
	}
	_, err := Ask(ctx, dir, WorkerSocket, Request{Command: "dance"})
	wantError(t, err, fmt.Sprintf("user %d may not dance", os.Geteuid()))
	_, err = Ask(ctx, dir, SupervisorSocket, Request{Command: Restart})
	wantError(t, err, "no agent runs in")
	_, err = Ask(ctx, dir, WorkerSocket, Request{Command: Restart})
	wantError(t, err, "has not answered")
}

func TestBadRequestsReachNoHandler(t *testing.T) {
	dir := serve(t, func(context.Context, Request, uint32) (Reply, error) { return Reply{}, errors.New("handled") })
	limit := MaxRequest
	if os.Geteuid() != 0 {
		limit = maxUserRequest
	}
	for input, want := range map[string]string{
		"status\n":                          "invalid character",
		`{"command": 1}`:                    "cannot unmarshal",
		strings.Repeat(" ", limit-2) + "{}": "handled",
		strings.Repeat(" ", limit-1) + "{":  "over the limit",
	} {
		conn, err := net.Dial("unix", WorkerSocket.In(dir))
		if err != nil {
			t.Fatal(err)
		}
		_, sendErr := io.WriteString(conn, input)
		reply, err := decode[Reply](conn, MaxReply)
		if err := errors.Join(sendErr, err, conn.Close()); err != nil || !strings.Contains(reply.Error, want) {
			t.Errorf("%.20q: %q (%v), want %q", input, reply.Error, err, want)
		}
	}
}

// askAsGuest asks from a thread that is not root's, and that ends with its goroutine.
func askAsGuest(ctx context.Context, dir string, r Request) <-chan error {
	result := make(chan error, 1)
	go func() {
		const same, nobody = ^uintptr(0), 65534
		runtime.LockOSThread()
		if _, _, errno := unix.RawSyscall(unix.SYS_SETRESUID, same, nobody, same); errno != 0 && os.Geteuid() == 0 {
			result <- errno
			return
		}
		_, err := Ask(ctx, dir, WorkerSocket, r)
		result <- err
	}()
	return result
}

func TestGuestsCannotCrowdOutRoot(t *testing.T) {
	entered, leave := make(chan struct{}), make(chan struct{})
	dir := serve(t, func(_ context.Context, r Request, _ uint32) (Reply, error) {
		if r.Command == "stay" {
			entered <- struct{}{}
			<-leave
		}
		return Reply{}, nil
	})
	var guests []<-chan error
	for i := range maxEach {
		guests = append(guests, askAsGuest(t.Context(), dir, Request{Command: "stay"}))
		select {
		case <-entered:
		case err := <-guests[i]:
			if errors.Is(err, unix.EINVAL) || errors.Is(err, unix.EPERM) {
				t.Skipf("cannot become another user: %v", err)
			}
			t.Fatalf("guest %d: %v", i, err)
		}
	}
	if err := <-askAsGuest(t.Context(), dir, Request{Command: ShowStatus}); !errors.Is(err, ErrDropped) {
		t.Errorf("one guest too many: %v", err)
	}
	if _, err := Ask(t.Context(), dir, WorkerSocket, Request{Command: ShowStatus}); err != nil && os.Geteuid() == 0 {
		t.Errorf("root: %v", err)
	}
	close(leave)
	for _, guest := range guests {
		if err := <-guest; err != nil {
			t.Error(err)
		}
	}
	for deadline := time.Now().Add(time.Minute); <-askAsGuest(t.Context(), dir, Request{Command: ShowStatus}) != nil; {
		if time.Now().After(deadline) {
			t.Fatal("the guests have left, and no other gets in")
		}
	}
}

func checkDecode[M Request | Reply](t *testing.T, input string, limit int64) {
	rest := strings.NewReader(input)
	check := allocs.Limit(t, len(input), 0)
	m, err := decode[M](rest, limit)
	check()
	if used := len(input) - rest.Len(); int64(used) > limit {
		t.Fatalf("read %d bytes with a limit of %d", used, limit)
	}
	if err != nil {
		return
	}
	text, err := json.Marshal(m)
	if err != nil {
		t.Fatal(err)
	}
	again, err := decode[M](strings.NewReader(string(text)), int64(len(text)))
	if textAgain, _ := json.Marshal(again); err != nil || string(textAgain) != string(text) {
		t.Fatalf("%s is read back as %s (%v)", text, textAgain, err)
	}
	_, err = decode[M](strings.NewReader(string(text)), int64(len(text)-1))
	wantError(t, err, "over the limit")
}

func FuzzDecode(f *testing.F) {
	for _, seed := range []string{
		"", "null", "[[[[", `{"command":"status","later":[1]}`, `{"error":"\ud800"} {}`, `{"status":{"pid":1e99}}`,
		`{"status":{"name":"n1","members":[{"name":"n1","address":"[::1]:7475"}],"bytes":{"peer":18446744073709551615}}}`,
	} {
		f.Add(seed, uint16(1000))
		f.Add(seed, uint16(3))
	}
	f.Fuzz(func(t *testing.T, input string, limit uint16) {
		checkDecode[Request](t, input, int64(limit))
		checkDecode[Reply](t, input, int64(limit))
	})
}
