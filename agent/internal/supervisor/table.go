package supervisor

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"time"

	"github.com/pagemesh/pagemesh/agent/internal/keeper"
	"github.com/pagemesh/pagemesh/agent/internal/link"
	"github.com/pagemesh/pagemesh/bpf"
)

// process is a child of the supervisor.
type process struct {
	*os.Process
	// exited is closed once all its threads are gone, so that none can still act on a request.
	exited chan struct{}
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

// table is one descriptor table, which passes from each worker to its keeper. See package keeper.
type table struct {
	id            uint32
	lobby, keeper *net.UnixConn
	probes        *bpf.Legacy

	mu       sync.Mutex // guards children
	children map[int]*process
}

// newTable starts the table's first worker.
func newTable(id uint32, path string) (*table, error) {
	lobby, theirLobby, err := link.Pair()
	if err != nil {
		return nil, err
	}
	defer theirLobby.Close()
	socket, theirSocket, err := link.Pair()
	if err != nil {
		return nil, errors.Join(err, lobby.Close())
	}
	defer theirSocket.Close()
	t := &table{id: id, lobby: lobby, keeper: socket, children: map[int]*process{}}
	first, err := os.StartProcess(path, []string{keeper.WorkerName}, &os.ProcAttr{
		Dir: "/", Env: link.Worker.Environment(),
		Files: []*os.File{0: os.Stdin, 1: os.Stderr, 2: os.Stderr, link.LobbyFD: theirLobby, link.KeeperFD: theirSocket},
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
func (t *table) child(pid int) *process {
	t.mu.Lock()
	defer t.mu.Unlock()
	if p := t.children[pid]; p != nil {
		return p
	}
	found, _ := os.FindProcess(pid) // never fails on Linux
	p := &process{Process: found, exited: make(chan struct{})}
	t.children[pid] = p
	go func() {
		p.state, _ = p.Wait() // fails if it has been reaped before
		t.mu.Lock()
		defer t.mu.Unlock()
		delete(t.children, pid)
		close(p.exited)
	}()
	return p
}

func (t *table) wake(path string) (*worker, error) {
	t.thaw()
	if err := keeper.Wake(t.keeper, path); err != nil {
		return nil, err
	}
	return t.accept()
}

// accept returns the next worker. If none comes, it ends the table's processes.
func (t *table) accept() (*worker, error) {
	ctx, cancel := patience()
	defer cancel()
	stop := context.AfterFunc(ctx, func() { _ = t.lobby.SetReadDeadline(time.Now()) })
	defer stop()
	conn, pid, err := link.Accept(t.lobby)
	if err == nil {
		return &worker{t.child(pid), conn}, nil
	}
	t.kill()
	if errors.Is(err, io.EOF) {
		err = errors.New("the worker ended as it started")
	}
	return nil, errors.Join(context.Cause(ctx), err)
}

// kill returns once the table's processes are gone.
func (t *table) kill() {
	t.mu.Lock()
	var left []*process
	for _, p := range t.children {
		left = append(left, p)
	}
	t.mu.Unlock()
	for _, p := range left {
		p.kill()
	}
}

// close ends the keeper.
func (t *table) close() { _, _ = t.lobby.Close(), t.keeper.Close() }
