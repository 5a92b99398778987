package membership

import (
	"bytes"
	"fmt"
	"log/slog"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/pagemesh/pagemesh"
)

// among returns a joiner without sockets, and a way to set how many members it knows.
func among() (*joiner, func(int)) {
	c := &Cluster{self: member(51)}
	resize := func(size int) {
		c.members = map[pagemesh.NodeName]Member{c.self.Name: c.self}
		for len(c.members) < size {
			name := pagemesh.NodeName(fmt.Sprint("m", len(c.members)))
			c.members[name] = Member{Node: pagemesh.Node{Name: name}}
		}
	}
	resize(1)
	return &joiner{Cluster: c}, resize
}

func TestOnlyANewcomerBacksOffFromSlowSeeds(t *testing.T) {
	j, resize := among()
	for _, seconds := range []int{5, 10, 20, 40, 80, 160, 240, 240} {
		if pause := j.extraPause(streamTimeout, true); j.backOff != time.Duration(seconds)*time.Second || pause >= j.backOff {
			t.Errorf("the pause is %v of up to %v, want up to %d s", pause, j.backOff, seconds)
		}
	}
	if j.extraPause(streamTimeout, false) != 0 || j.backOff != longestBackOff {
		t.Error("a dial that times out costs a pause, or ends the back-off")
	}
	if j.extraPause(time.Millisecond, false) != 0 || j.backOff != 0 {
		t.Error("a seed that refuses at once is taken for swamped")
	}
	if j.extraPause(streamTimeout, false) != 0 || j.backOff != 0 {
		t.Error("a seed that is switched off is taken for swamped")
	}
	resize(2)
	j.extraPause(0, false)
	resize(1)
	if j.extraPause(streamTimeout, true) != 0 {
		t.Error("a node that has been cut off backs off")
	}
}

func TestOnlyAStreamThatIsTakenCountsAsUnanswered(t *testing.T) {
	seed, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer seed.Close()
	s := &sockets{ctx: t.Context()}
	if _, err := s.DialTimeout(seed.Addr().String(), 0); err == nil || s.unanswered.Load() != 0 {
		t.Errorf("a dial without time gives %v, and counts %d times", err, s.unanswered.Load())
	}
	conn, err := s.DialTimeout(seed.Addr().String(), patience)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	if err := conn.SetDeadline(time.Now()); err != nil {
		t.Fatal(err)
	}
	if _, err := conn.Read(make([]byte, 1)); err == nil || s.unanswered.Load() != 1 {
		t.Errorf("a read in vain gives %v, and counts %d times", err, s.unanswered.Load())
	}
}

func TestCatchingUpEndsWithTheGrowth(t *testing.T) {
	j, resize := among()
	now := time.Now()
	for i, step := range []struct {
		size  int
		after time.Duration
		due   bool
	}{
		{catchUpAfter - 1, 0, false}, {1000, 0, true}, {5000, time.Second, false}, {5000, catchUpEvery, true},
		{5010, time.Hour, false}, {2000, time.Hour, false}, {5000, 0, true},
	} {
		resize(step.size)
		now = now.Add(step.after)
		swaps := 0
		for range 20 { // a node that picks itself waits for the next round
			if m, due := j.catchUp(now); due && m != j.self {
				swaps++
			}
		}
		if swaps > 1 || (swaps == 1) != step.due {
			t.Errorf("step %d makes %d swaps", i, swaps)
		}
	}
}

func TestFewMembersOfALargeClusterLogAJoin(t *testing.T) {
	j, resize := among()
	for size, want := range map[int][2]int{witnesses: {1000, 1000}, 40 * witnesses: {1, 100}} {
		var log bytes.Buffer
		j.log = slog.New(slog.NewTextHandler(&log, nil))
		resize(size)
		for range 1000 {
			(&delegate{j.Cluster}).logChange("a node joined", &memberlist.Node{})
		}
		if lines := strings.Count(log.String(), "\n"); lines < want[0] || lines > want[1] {
			t.Errorf("a member of %d logs %d joins of 1000", size, lines)
		}
	}
}
