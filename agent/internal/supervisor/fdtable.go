package supervisor

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"os"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/keeper"
	"github.com/pagemesh/pagemesh/agent/internal/link"
	"github.com/pagemesh/pagemesh/bpf"
	"github.com/pagemesh/pagemesh/internal/wait"
)

// process is a child of the supervisor.
type process struct {
	*os.Process
	// exited is closed once all its threads are gone, so that none can still act on a request.
	exited <-chan struct{}
	state  *os.ProcessState
}

func (p *process) gone() bool {
	select {
	case <-p.exited:
		return true
	default:
		return false
	}
}

func (p *process) kill() {
	_ = p.Kill() // fails if it is gone already
	<-p.exited
}

// cause may be called once the process is gone.
func (p *process) cause() error { return errors.New(p.state.String()) }

// fdTable is one descriptor table, which passes from each worker to its keeper. See package keeper.
type fdTable struct {
	id                 uint32
	rendezvous, keeper *net.UnixConn
	probes             *bpf.Legacy

	mu       sync.Mutex // guards children
	children map[int]*process
}

// newFDTable starts the table's first worker.
func newFDTable(id uint32, path string) (*fdTable, error) {
	rendezvous, theirRendezvous, err := link.Pair()
	if err != nil {
		return nil, err
	}
	defer theirRendezvous.Close()
	socket, theirSocket, err := link.Pair()
	if err != nil {
		return nil, errors.Join(err, rendezvous.Close())
	}
	defer theirSocket.Close()
	t := &fdTable{id: id, rendezvous: rendezvous, keeper: socket, children: map[int]*process{}}
	first, err := os.StartProcess(path, []string{keeper.WorkerName}, &os.ProcAttr{
		Dir: "/", Env: link.Worker.Environment(),
		Files: []*os.File{0: os.Stdin, 1: os.Stderr, 2: os.Stderr, link.RendezvousFD: theirRendezvous, link.KeeperFD: theirSocket},
	})
	if err != nil {
		t.close()
		return nil, fmt.Errorf("start the worker: %w", err)
	}
	t.child(first.Pid)
	_ = first.Release()
	go func() {
		for pid, err := keeper.ReadPID(socket); err == nil; pid, err = keeper.ReadPID(socket) {
			t.child(pid)
		}
	}()
	return t, nil
}

// child returns a process of the table, which is reaped when it ends.
func (t *fdTable) child(pid int) *process {
	t.mu.Lock()
	defer t.mu.Unlock()
	if p := t.children[pid]; p != nil {
		return p
	}
	found, _ := os.FindProcess(pid) // never fails on Linux
	p := &process{Process: found}
	p.exited = wait.Go(func() {
		p.state, _ = p.Wait() // fails if it has been reaped before
		t.mu.Lock()
		defer t.mu.Unlock()
		delete(t.children, pid)
	})
	t.children[pid] = p
	return p
}

func (t *fdTable) wake(path string) (*worker, error) {
	t.thaw()
	if err := keeper.Wake(t.keeper, path); err != nil {
		return nil, err
	}
	return t.accept()
}

// accept returns the next worker. If none comes, it ends the table's processes.
func (t *fdTable) accept() (*worker, error) {
	ctx, cancel := startContext()
	defer cancel()
	stop := context.AfterFunc(ctx, func() { _ = t.rendezvous.SetReadDeadline(time.Now()) })
	defer stop()
	conn, pid, err := link.Accept(t.rendezvous)
	if err == nil {
		return &worker{t.child(pid), conn}, nil
	}
	t.kill()
	if errors.Is(err, io.EOF) {
		err = errors.New("the worker ended as it started")
	}
	return nil, errors.Join(context.Cause(ctx), err)
}

// processes returns the worker and the keeper, as far as they are there.
func (t *fdTable) processes() []*process {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Collect(maps.Values(t.children))
}

// thaw undoes any SIGSTOP of the worker or the keeper.
func (t *fdTable) thaw() {
	for _, p := range t.processes() {
		_ = p.Signal(unix.SIGCONT) // fails if it is gone
	}
}

// kill returns once the table's processes are gone.
func (t *fdTable) kill() {
	for _, p := range t.processes() {
		p.kill()
	}
}

// close ends the keeper.
func (t *fdTable) close() { _, _ = t.rendezvous.Close(), t.keeper.Close() }
