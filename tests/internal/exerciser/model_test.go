package exerciser

import (
	"testing"
	"time"
)

func TestModelAllowsOnlyWhatIsPromised(t *testing.T) {
	writer, covered, plain := &Node{}, &Node{Covered: true}, &Node{}
	closed := time.Now()
	before, after := closed.Add(-time.Second), closed.Add(time.Second)
	m := model{data: []byte("old")}
	m.write(change{node: writer, published: closed}, 1, []byte("NEW"))
	m.write(change{node: writer}, 0, []byte("U"))
	for _, read := range []struct {
		view view
		got  string
		ok   bool
	}{
		{view{writer, before}, "UNEW", true},
		{view{writer, before}, "oNEW", false},
		{view{covered, after}, "oNEW", true},
		{view{covered, after}, "UNEW", true},
		{view{covered, after}, "olEW", false},
		{view{covered, after}, "oNE", false},
		{view{covered, before}, "old", true},
		{view{covered, before}, "oNdW", true},
		{view{covered, before}, "ol", false},
		{view{covered, before}, "oxd", false},
		{view{covered, before}, "old\x00", false},
		{view{plain, before}, "old\x00", true},
		{view{plain, before}, "ol\x00", false},
		{view{plain, before}, "UNEW\x00", false},
	} {
		if err := m.checkRead(read.view, 0, 10, []byte(read.got)); (err == nil) != read.ok {
			t.Errorf("%+v: %v", read, err)
		}
	}
}
