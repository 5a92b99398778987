package coordinator

import (
	"reflect"
	"testing"
	"time"

	"github.com/pagemesh/pagemesh"
)

// askInZone takes a question the way that a node in a zone does.
func askInZone(zone, cluster *Directory, zoneClock time.Time, asker int, q Question) Answer {
	q.InZone = true
	near := zone.Ask(zoneClock, node(asker), q)
	rest, lacks := q.Rest(near)
	if !lacks {
		return near
	}
	return Combine(near, rest, cluster.Ask(start, node(asker), rest))
}

func TestOnlyAZonesFirstAskerGoesOutside(t *testing.T) {
	// The first zone's coordinator is the cluster's too, and the clocks disagree.
	cluster, q := NewDirectory(100), question(sized(100), 0, whole)
	zones := []*Directory{cluster, NewDirectory(100), NewDirectory(100)}
	clocks := []time.Time{start, start.Add(-time.Hour), start.Add(time.Hour)}
	tickets := []Ticket{askInZone(zones[0], cluster, start, 0, q).TicketFor(0)}
	for i, holder := range []int{0, 1, 0, 1, 2, 3, 4, 5} {
		asker := i + 1
		a := askInZone(zones[asker%3], cluster, clocks[asker%3], asker, q)
		wantTurns(t, a, turn(holder, 0, whole))
		tickets = append(tickets, a.TicketFor(0))
		if tickets[asker] <= tickets[holder] {
			t.Errorf("n%d may not wait for n%d", asker, holder)
		}
	}
	// A node without a zone follows the last zone's first asker.
	a := cluster.Ask(start, node(9), q)
	wantTurns(t, a, turn(2, 0, whole))
	if a.TicketFor(0) <= tickets[2] {
		t.Error("a node without a zone may not wait for its holder")
	}
}

func TestQuestionThatTheZoneAnswersInPart(t *testing.T) {
	zone, cluster, v := NewDirectory(100), NewDirectory(100), sized(100)
	both := Question{File: file, Version: v, Wanted: []pagemesh.Extent{{Block: 0, Pages: whole}, {Block: 1, Pages: whole}}}
	cluster.Ask(start, node(0), both)
	askInZone(zone, cluster, start, 1, question(v, 0, whole))
	follower := askInZone(zone, cluster, start, 2, question(v, 0, whole))

	mixed := askInZone(zone, cluster, start, 3, both)
	wantTurns(t, mixed, turn(2, 0, whole), turn(0, 1, whole))
	stranger := cluster.Ask(start, node(4), both)
	wantTurns(t, stranger, turn(1, 0, whole), turn(3, 1, whole))
	if mixed.TicketFor(0) <= follower.TicketFor(0) || stranger.TicketFor(1) <= mixed.TicketFor(1) {
		t.Errorf("the tickets %d and %d forbid a wait", mixed.TicketFor(0), mixed.TicketFor(1))
	}
}

func TestOutsideReportsOnlyWhatIsListedThere(t *testing.T) {
	o, v, older := NewOutside(2), sized(1000), sized(1000)
	v.Ctime++
	o.Add(file, v, question(v, 1, 1).Wanted)
	h := Holding{File: file, Version: v, InZone: true, Extents: []pagemesh.Extent{{Block: 0, Pages: whole}, {Block: 1, Pages: 3}}}
	if part, ok := o.Part(h); !ok || !reflect.DeepEqual(part, holding(v, 1, 3)) {
		t.Errorf("the part is %+v", part)
	}
	for _, other := range []Holding{holding(v, 0, 0), holding(v, 65, 0), holding(older, 1, 0), {}} {
		if part, ok := o.Part(other); ok || !o.Has(file, 0) {
			t.Errorf("%+v has the part %+v", other, part)
		}
	}
	if _, ok := o.Part(holding(v, 1, 0)); !ok || o.Has(file, 0) {
		t.Error("a withdrawal is not passed on, or is not the last")
	}
	for b := range pagemesh.Block(1000) {
		o.Add(file, v, question(v, b, whole).Wanted)
	}
	if len(o.stripes) != 2 || !o.Has(file, 15) {
		t.Errorf("%d stripes are remembered", len(o.stripes))
	}
}

func TestSurveyCoversBothDirectories(t *testing.T) {
	d, v := NewDirectory(100), sized(100)
	for i, h := range []Holding{holding(v, 0, 1), holding(v, 0, 1), holding(v, 0, 6), holding(v, 1, 1)} {
		h.InZone = i > 0
		d.Report(node(i/2), h)
	}
	want := Survey{
		Held:    []pagemesh.Extent{{Block: 0, Pages: 7}, {Block: 1, Pages: 1}},
		Holders: []Share{{"n1", 3 * pagemesh.PageSize}, {"n0", pagemesh.PageSize}},
	}
	if got := d.Survey(file, v, 0, ""); !reflect.DeepEqual(got, want) {
		t.Errorf("the survey is %+v, want %+v", got, want)
	}
}

// A change here splits the groups of a cluster that is being upgraded.
func TestGroupsAreThoseOfTheProtocol(t *testing.T) {
	if got := Group("n1") + " " + Group("n2"); got != "group/19 group/39" {
		t.Errorf("the groups are %s", got)
	}
}
