package openfile

import (
	"runtime"
	"testing"

	"github.com/pagemesh/pagemesh/agent/internal/inode/inodetest"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
)

func TestAnOpenThatTheLastReleaseOvertakesStartsAfresh(t *testing.T) {
	m := inodetest.New(t, policy.Mode{})
	m.Write("f", "")
	n := m.Lookup("f")
	for range 100 {
		last, next := lockOpens(n), make(chan *opens)
		go func() { next <- lockOpens(n) }()
		runtime.Gosched()
		last.unlock()
		o := <-next
		m.Want("the inode knows of the next open", opensOf(n) == o, true)
		o.unlock()
	}
}
