package lab

import (
	"fmt"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/term"
)

const (
	barWidth    = 30
	redrawEvery = 200 * time.Millisecond
	clearLine   = "\r\x1b[K"
)

// A progress is a bar on the terminal. In a pipe it prints nothing.
type progress struct {
	done    atomic.Int64
	stopped chan struct{}
	drawer  sync.WaitGroup
}

func startProgress(label string, total int64) *progress {
	p := &progress{stopped: make(chan struct{})}
	if term.IsTerminal(int(os.Stdout.Fd())) {
		p.drawer.Go(func() { p.draw(label, total) })
	}
	return p
}

func (p *progress) add(bytes int) { p.done.Add(int64(bytes)) }

// stop erases the bar.
func (p *progress) stop() {
	close(p.stopped)
	p.drawer.Wait()
}

func (p *progress) draw(label string, total int64) {
	start, tick := time.Now(), time.Tick(redrawEvery)
	for {
		select {
		case <-p.stopped:
			fmt.Print(clearLine)
			return
		case <-tick:
			done := p.done.Load()
			fmt.Printf("%s%-10s [%-*s] %3d%% %7.1f MB/s", clearLine, label,
				barWidth, strings.Repeat("=", int(barWidth*done/total)), 100*done/total, megabytes(done)/time.Since(start).Seconds())
		}
	}
}
