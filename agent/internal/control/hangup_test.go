package control

import (
	"context"
	"io"
	"net"
	"testing"
	"time"
)

func TestRequestEndsWhenItsClientLeaves(t *testing.T) {
	started, finish := make(chan context.Context), make(chan struct{})
	dir := serve(t, func(ctx context.Context, _ Request, _ uint32) (Reply, error) {
		started <- ctx
		<-finish
		return Reply{}, ctx.Err()
	})
	ask := func() (net.Conn, context.Context) {
		conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: WorkerSocket.In(dir)})
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = conn.Close() })
		if _, err := io.WriteString(conn, "{}\n"); err != nil {
			t.Fatal(err)
		}
		_ = conn.CloseWrite() // as socat does, which still waits for the reply
		return conn, <-started
	}
	stays, _ := ask()
	leaves, ctx := ask()
	_ = leaves.Close()
	select {
	case <-ctx.Done():
	case <-time.After(time.Minute):
		t.Error("the request goes on")
	}
	close(finish)
	if reply, err := decode[Reply](stays, MaxReply); err != nil || reply.Error != "" {
		t.Errorf("the other client got %+v (%v)", reply, err)
	}
}
