package catalog

import (
	"cmp"
	"encoding/binary"
	"path"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
)

const (
	// A history has so many refreshes, and so fits a frame. A longer path stands there as the directory above it.
	maxHistory, maxHistoryPath = 128, 512
	maxExport                  = 1024 // the config allows no longer name, but an origin may have one
	// Beyond fewRefreshes at once, it is quicker to forget all than to search for what each covers.
	fewRefreshes = 8
)

// Serial names a refresh in the whole cluster. Later ones are mostly higher.
type Serial uint64

// Refresh is the order to forget all about a path below an export.
type Refresh struct {
	Serial Serial          `cbor:"1,keyasint"`
	Export pagemesh.Export `cbor:"2,keyasint"`
	Path   string          `cbor:"3,keyasint,omitempty"`
	// Age is at most the time since it was given. It is set only on the way to another node.
	Age time.Duration `cbor:"4,keyasint,omitempty"`

	at cache.Stamp
}

// history is the cluster's latest refreshes. Two nodes that have merged theirs have the same.
type history struct {
	Refreshes []Refresh `cbor:"1,keyasint,omitempty"` // by Serial
	// Dropped counts those that there was no room for. Floor stands for them, with the highest Serial and the latest time.
	Dropped uint64  `cbor:"2,keyasint,omitempty"`
	Floor   Refresh `cbor:"3,keyasint"`
}

func (h *history) valid() bool {
	last := h.Floor.Serial
	for _, r := range h.Refreshes {
		if r.Serial <= last || r.Age < 0 || len(r.Path) > maxHistoryPath || len(r.Export) > maxExport {
			return false
		}
		last = r.Serial
	}
	return len(h.Refreshes) <= maxHistory && h.Floor.Age >= 0
}

// sum is equal for equal histories.
func (h *history) sum() uint64 {
	all := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, h.Dropped), uint64(h.Floor.Serial))
	for _, r := range h.Refreshes {
		all = binary.BigEndian.AppendUint64(all, uint64(r.Serial))
	}
	return xxhash.Sum64(all)
}

// aged returns a copy for another node.
func (h *history) aged(now cache.Stamp) *history {
	aged := &history{slices.Clone(h.Refreshes), h.Dropped, Refresh{Serial: h.Floor.Serial, Age: time.Duration(now - h.Floor.at)}}
	for i, r := range aged.Refreshes {
		aged.Refreshes[i].Age = time.Duration(now - r.at)
	}
	return aged
}

// add reports whether the refresh is new.
func (h *history) add(r Refresh) bool {
	i, found := slices.BinarySearchFunc(h.Refreshes, r.Serial, func(r Refresh, s Serial) int { return cmp.Compare(r.Serial, s) })
	if found || r.Serial <= h.Floor.Serial {
		return false
	}
	h.Refreshes = slices.Insert(h.Refreshes, i, r)
	return true
}

// drop raises the floor to a serial, and further if there are too many refreshes.
func (h *history) drop(upTo Serial) {
	h.Floor.Serial = max(h.Floor.Serial, upTo)
	for len(h.Refreshes) > maxHistory || len(h.Refreshes) > 0 && h.Refreshes[0].Serial <= upTo {
		h.Floor.Serial, h.Floor.at = max(h.Floor.Serial, h.Refreshes[0].Serial), max(h.Floor.at, h.Refreshes[0].at)
		h.Refreshes, h.Dropped = h.Refreshes[1:], h.Dropped+1
	}
}

// NextSerial returns one for a refresh that starts on this node.
func (c *Catalog) NextSerial() Serial {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.serial = max(Serial(time.Now().UnixNano()), c.serial+1, c.history.Floor.Serial+1)
	return c.serial
}

// GuessSerial returns one for a refresh from a release that gives none. Nodes
// whose clocks agree come to the same few, so that it does not fill the history.
func GuessSerial(export pagemesh.Export, path string) Serial {
	const step = uint64(250 * time.Millisecond) // less than a refresh takes
	return Serial(uint64(time.Now().UnixNano())/step*step + xxhash.Sum64String(string(export)+"\x00"+path)%step)
}

// Record carries out a refresh, and keeps it for the nodes that miss it.
func (c *Catalog) Record(r Refresh) {
	c.Refresh(r.Export, r.Path)
	for len(r.Path) > maxHistoryPath {
		r.Path = path.Dir("/" + r.Path)[1:]
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	r.at = c.now()
	c.history.add(r)
	if len(r.Export) > maxExport {
		c.history.drop(r.Serial)
	}
	c.history.drop(0)
}

// Since returns the recorded refreshes from a serial on.
func (c *Catalog) Since(first Serial) []Refresh {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(c.history.Refreshes), func(r Refresh) bool { return r.Serial < first })
}

// merge carries out the refreshes of another node's history that this one has missed. The caller holds mu.
func (c *Catalog) merge(theirs *history) {
	now, own := c.now(), &c.history
	given := func(r Refresh) cache.Stamp { return now - cache.Stamp(min(r.Age, time.Duration(-always))) }
	theirs.Floor.at = given(theirs.Floor)
	for i, r := range theirs.Refreshes {
		theirs.Refreshes[i].at = given(r)
	}
	theirs.drop(own.Floor.Serial)
	own.drop(theirs.Floor.Serial)
	if theirs.Dropped > own.Dropped { // nobody can say any more which were missed
		own.Dropped, own.Floor.at = theirs.Dropped, max(own.Floor.at, theirs.Floor.at)
		c.forgetAll(theirs.Floor.at)
	}
	missed := slices.DeleteFunc(theirs.Refreshes, func(r Refresh) bool { return !own.add(r) })
	own.drop(0)
	if len(missed) > fewRefreshes {
		c.forgetAll(always)
	}
	for _, r := range missed {
		c.refresh(refresh{r.Export, r.Path, r.at})
	}
}
