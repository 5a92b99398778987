package catalog

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/fxamacker/cbor/v2"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/transport"
)

const (
	// maxTries bounds the nodes that one query or notice tries.
	maxTries = 4
	// clockSlack is by how much two clocks' measures of one call may differ.
	clockSlack = 20 * time.Millisecond
)

// Names need not be UTF-8, which CBOR's text must be.
var encoder, decoder = func() (cbor.EncMode, cbor.DecMode) {
	enc, err1 := cbor.EncOptions{String: cbor.StringToByteString}.EncMode()
	dec, err2 := cbor.DecOptions{
		ByteStringToString: cbor.ByteStringToStringAllowed, MaxArrayElements: 1 << 16, MaxMapPairs: 64, MaxNestedLevels: 16,
	}.DecMode()
	if err := errors.Join(err1, err2); err != nil {
		panic(err) // the options are constants
	}
	return enc, dec
}()

// fetch gets a flight's answer from the nearest ancestor that works, or else from the origin.
func (c *Catalog) fetch(f *flight, q *Query, frozen bool, source Source) *Content {
	ctx := context.Background()
	export, _ := c.exports(q.Export)
	q.Vet = q.Vet || export.PublicOnly
	f.shape = c.cluster.Shape()
	rank, up := c.way(q.Export, q.Dir)
	f.rank = rank
	close(f.placed)

	var (
		known = &Known{}
		tried []pagemesh.Node
	)
	for len(up) > 0 {
		i := slices.IndexFunc(up, func(n pagemesh.Node) bool { return !slices.Contains(tried, n) && !c.stuck(q.Export, n) })
		known.orphan = i < 0 || len(tried) == maxTries
		if known.orphan {
			break
		}
		var r reply
		sent := c.now()
		result, err := c.call(ctx, up[i], q.Export, request{Query: q, MaxAge: time.Duration(sent - f.since), Frozen: frozen, Rank: rank})
		if err != nil || decoder.Unmarshal(result, &r) != nil || !r.fits(q, time.Duration(c.now()-f.since)+clockSlack) {
			tried = append(tried, up[i])
			_, up = c.way(q.Export, q.Dir) // the root may be another now
			continue
		}
		known.via = up[i]
		if r.Answer == nil || export.PublicOnly && !r.Answer.Public {
			if f.forChild {
				return nil
			}
			break
		}
		// The age counts from before the call, so the time on the way shortens the lease.
		known.Answer, known.Asked = r.Answer, max(f.since, sent-cache.Stamp(r.Age))
		f.known, known.FromPeer = known, true
		c.peer.Add(1)
		if r.Content == nil || int64(len(r.Content.Data)) != int64(r.Answer.Attr.Size) || !slices.Equal(pagemesh.Sums(r.Content.Data), r.Content.Sums) {
			return nil
		}
		return r.Content
	}
	if known.orphan && f.forChild {
		f.err = errUnrooted
		return nil
	}
	known.Asked = c.now()
	if known.orphan && !frozen && q.Subject.Topic == Listing {
		// Every node would list the directory every second. Name by name is what plain NFS does.
		known.Answer, f.known = &Answer{Direct: true}, known
		return nil
	}
	c.origin.Add(1)
	answer, content, err := source(ctx, q)
	if err != nil {
		return nil // each asker finds the error for itself
	}
	known.Answer, f.known = answer, known
	return content
}

var errUnrooted = errors.New("no way leads to the root")

// Serve answers another node's message.
func (c *Catalog) Serve(ctx context.Context, from pagemesh.Node, message []byte) ([]byte, error) {
	received := c.now()
	var r request
	if err := decoder.Unmarshal(message, &r); err != nil {
		return nil, transport.Unsupported
	}
	if r.Notice != nil {
		return nil, c.noticed(r.Notice)
	}
	if r.Comparison != nil && r.Comparison.valid() {
		return encoder.Marshal(c.compared(r.Comparison))
	}
	if r.Query == nil {
		return nil, transport.Unsupported
	}
	export, mounted := c.exports(r.Query.Export)
	if !mounted {
		return nil, transport.Unsupported
	} else if !r.Query.valid() {
		return nil, transport.Busy // Unsupported would take this node out of the asker's trees, though the news comes here
	}
	// The asker should hear that our origin is stuck before it takes us for dead.
	if deadline, ok := ctx.Deadline(); ok {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, (time.Until(deadline)-time.Second)*3/4)
		defer cancel()
	}
	since := received - cache.Stamp(min(max(0, r.MaxAge), time.Duration(-always)))
	if !c.inTouch(ctx) {
		since = received
	}
	known, err := c.resolve(ctx, &asking{Query: r.Query, frozen: r.Frozen, since: since, source: export.Source, child: &from, childRank: r.Rank})
	if err != nil || known != nil && known.orphan && !r.Frozen {
		return nil, transport.Busy
	}
	var answer reply
	if known != nil && (known.Public || !export.PublicOnly) {
		answer = reply{Answer: known.Answer, Age: time.Duration(c.now() - known.Asked)}
		if r.Query.Content {
			answer.Content = known.Content()
		}
	}
	return encoder.Marshal(answer)
}
