package transport

import (
	"bytes"
	"io"
	"math"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/coordinator"
	"github.com/pagemesh/pagemesh/internal/allocs"
)

func TestCheckRefuses(t *testing.T) {
	for name, spoil := range map[string]func(*request){
		"no name":            func(r *request) { r.From.Name = "" },
		"long name":          func(r *request) { r.From.Name = pagemesh.NodeName(strings.Repeat("n", MaxName+1)) },
		"no address":         func(r *request) { r.From.Addr = netip.AddrPort{} },
		"long zone":          func(r *request) { r.From.Addr = netip.MustParseAddrPort("[::1%sixteen-letters.]:1") },
		"too many avoided":   func(r *request) { r.Question.Avoid = make([]pagemesh.NodeName, MaxAvoided+1) },
		"no pages wanted":    func(r *request) { r.Question.Wanted = []pagemesh.Extent{{}} },
		"block wanted twice": func(r *request) { r.Question.Wanted = []pagemesh.Extent{extent, extent} },
		"two stripes": func(r *request) {
			r.Question.Version.Size, r.Question.Wanted = 1<<40, []pagemesh.Extent{extent, {Block: 64, Pages: 1}}
		},
		"negative size":        func(r *request) { r.Forward.Version.Size = -1 },
		"forward with a gap":   func(r *request) { r.Forward.Extent.Pages = 0b101 },
		"page beyond the end":  func(r *request) { r.Forward.Version.Size = pagemesh.BlockSize + 2*pagemesh.PageSize },
		"block beyond the end": func(r *request) { r.Report[0].Extents = []pagemesh.Extent{{Block: math.MaxUint64}} },
		"unknown class":        func(r *request) { r.Hello = &hello{Class: classes} },
		"too many holdings":    func(r *request) { r.Report = make([]coordinator.Holding, MaxHoldings+1) },
	} {
		r := request{From: sender, Question: new(question), Forward: new(forward), Report: []coordinator.Holding{holding}}
		if err := r.check(); err != nil {
			t.Fatal(err)
		}
		spoil(&r)
		if r.check() == nil {
			t.Errorf("%s: the request passes", name)
		}
	}
}

func TestCheckAnswerRefuses(t *testing.T) {
	for name, spoil := range map[string]func(*coordinator.Answer){
		"another version": func(a *coordinator.Answer) { a.Version.Mtime++ },
		"another block":   func(a *coordinator.Answer) { a.Turns[0].Extent.Block++ },
		"more pages":      func(a *coordinator.Answer) { a.Turns[0].Extent.Pages |= 1 },
		"no pages":        func(a *coordinator.Answer) { a.Turns[0].Extent.Pages = 0 },
		"no address":      func(a *coordinator.Answer) { a.Turns[0].Holder.Addr = netip.AddrPort{} },
		"pages twice":     func(a *coordinator.Answer) { a.Turns = append(a.Turns, a.Turns...) },
	} {
		a := answer
		a.Turns = slices.Clone(a.Turns)
		if err := checkAnswer(question, &a); err != nil {
			t.Fatal(err)
		}
		spoil(&a)
		if checkAnswer(question, &a) == nil {
			t.Errorf("%s: the answer passes", name)
		}
	}
}

// largestHolding has the longest encoding that passes the checks.
func largestHolding(pages pagemesh.Pages) coordinator.Holding {
	h := coordinator.Holding{
		File:    pagemesh.File{Inode: math.MaxUint64},
		Version: pagemesh.Version{Size: math.MaxInt64, Mtime: math.MinInt64, Ctime: math.MaxInt64},
		Resting: true,
	}
	for b := range pagemesh.Block(pagemesh.StripeBlocks) {
		h.Extents = append(h.Extents, pagemesh.Extent{Block: 1<<44 + b, Pages: pages})
	}
	return h
}

func TestLargestAnswerFitsAFrame(t *testing.T) {
	d, h := coordinator.NewDirectory(1000), largestHolding(0x5555_5555<<32)
	d.Report(pagemesh.Node{
		Name: pagemesh.NodeName(strings.Repeat("n", MaxName)),
		Addr: netip.MustParseAddrPort("[::1%fifteen-letters]:1"), Life: math.MaxUint64,
	}, h)
	a := d.Ask(time.Now(), sender, coordinator.Question{File: h.File, Version: h.Version, Wanted: h.Extents})
	for _, compact := range []bool{false, true} {
		var c codec
		if err := appendFrame(&c, &reply{Answer: &a}, compact); err != nil {
			t.Fatal(err)
		}
		var r reply
		if err := readFrame(bytes.NewReader(c.bytes), &r); err != nil || len(a.Turns) < 512 || !slices.Equal(r.Answer.Turns, a.Turns) {
			t.Errorf("%d turns do not come back: %v", len(a.Turns), err)
		}
	}
}

// Whatever passes the checks must be safe to handle, and must not spoil another node's answer.
func FuzzRequest(f *testing.F) {
	for wire := range wireRequests {
		f.Add(unhex(wire))
	}
	for wire := range binaryRequests {
		f.Add(unhex(wire))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		defer allocs.Limit(t, len(body), 0)()
		r := request{From: sender}
		if readFrame(bytes.NewReader(framed(body)), &r) != nil || r.check() != nil {
			return
		}
		if f := r.Forward; f != nil {
			n := f.Extent.Length(f.Version.Size)
			if n > pagemesh.BlockSize || f.Extent.Offset() < 0 || (n+pagemesh.PageSize-1)/pagemesh.PageSize != f.Extent.Pages.Count() {
				t.Fatalf("%+v passes, with %d bytes", f, n)
			}
		}
		const limit = 100
		d, questions := coordinator.NewDirectory(limit), []coordinator.Question{question}
		d.Report(sender, holding)
		if r.Question != nil {
			questions = append(questions, *r.Question)
		}
		for _, h := range r.Report {
			d.Report(r.From, h)
			questions = append(questions, coordinator.Question{File: h.File, Version: h.Version, Wanted: h.Extents})
		}
		for _, q := range questions {
			for _, asker := range []pagemesh.Node{r.From, {Name: "other", Addr: sender.Addr}} {
				a := d.Ask(time.Unix(1, 0), asker, q)
				if err := checkAnswer(q, &a); err != nil || d.Listings() > limit {
					t.Fatalf("%+v is answered by %+v, with %d listings: %v", q, a, d.Listings(), err)
				}
			}
		}
	})
}

// The asker cuts its buffer by the turns of an answer that passes.
func FuzzReply(f *testing.F) {
	for wire := range wireReplies {
		f.Add(unhex(wire))
	}
	for wire := range binaryReplies {
		f.Add(unhex(wire))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		defer allocs.Limit(t, len(body), 0)()
		c := call{req: request{Question: &question}, question: question}
		_ = readReply(bytes.NewReader(framed(body)), func(r *reply, body io.Reader) error {
			if err := c.receive(r, body); err != nil {
				return err
			}
			if r.Refusal != 0 {
				t.Fatalf("the refusal %d counts as a reply", r.Refusal)
			}
			open := extent.Pages
			for _, turn := range c.answer.Turns {
				e := turn.Extent
				if c.answer.Version != version || e.Block != extent.Block || !e.Pages.IsRun() || !open.Contains(e.Pages) {
					t.Fatalf("%+v passes", c.answer)
				}
				open &^= e.Pages
			}
			return nil
		})
	})
}
