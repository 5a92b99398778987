package coordinator

import (
	"cmp"
	"maps"
	"slices"

	"github.com/pagemesh/pagemesh"
)

// maxSurveyed bounds the holders that a Survey names.
const maxSurveyed = 64

// Survey is what the directory knows of one stripe.
type Survey struct {
	// Held are the pages that some holder has.
	Held []pagemesh.Extent `json:"held,omitempty"`
	// Holders are those with the most pages.
	Holders []Share `json:"holders,omitempty"`
}

// Share is one holder's part of a Survey.
type Share struct {
	Name  pagemesh.NodeName `json:"name"`
	Bytes int64             `json:"bytes"`
}

// Survey says who, apart from one node, holds a stripe of a version. It changes nothing.
func (d *Directory) Survey(file pagemesh.File, v pagemesh.Version, index pagemesh.Stripe, apart pagemesh.NodeName) Survey {
	var survey Survey
	s := d.stripes[stripeKey{file, index}]
	if s == nil || s.version != v {
		return survey
	}
	bytes := map[pagemesh.NodeName]int64{}
	for _, e := range s.entries {
		held := pagemesh.Extent{Block: e.block}
		for i, l := int32(0), e.oldest; i < e.count; i, l = i+1, l.next {
			if l.holder.gone || l.holder.Name == apart {
				continue
			}
			held.Pages |= l.pages
			for run := range l.pages.Runs() {
				bytes[l.holder.Name] += int64(pagemesh.Extent{Block: e.block, Pages: run}.Length(v.Size))
			}
		}
		if held.Pages != 0 {
			survey.Held = append(survey.Held, held)
		}
	}
	names := slices.SortedFunc(maps.Keys(bytes), func(a, b pagemesh.NodeName) int {
		return cmp.Or(cmp.Compare(bytes[b], bytes[a]), cmp.Compare(a, b))
	})
	for _, name := range names[:min(len(names), maxSurveyed)] {
		survey.Holders = append(survey.Holders, Share{name, bytes[name]})
	}
	return survey
}
