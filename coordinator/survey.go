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
	cluster, zone := d.find(stripeKey{file, v, index, false}), d.find(stripeKey{file, v, index, true})
	return cluster.survey(v, apart).Merge(zone.survey(v, apart))
}

func (s *stripe) survey(v pagemesh.Version, apart pagemesh.NodeName) Survey {
	var survey Survey
	if s == nil {
		return survey
	}
	bytes := map[pagemesh.NodeName]int64{}
	for _, e := range s.entries {
		held := pagemesh.Extent{Block: e.block}
		for i, l := int16(0), e.oldest; i < e.count; i, l = i+1, l.next {
			if l.holder.gone || l.holder.Name == apart {
				continue
			}
			held.Pages |= l.pages
			bytes[l.holder.Name] += int64(pagemesh.Extent{Block: e.block, Pages: l.pages}.Bytes(v.Size))
		}
		if held.Pages != 0 {
			survey.Held = append(survey.Held, held)
		}
	}
	survey.Holders = largest(bytes)
	return survey
}

// Merge returns what two surveys of one stripe say together. A holder that both name counts once.
func (s Survey) Merge(other Survey) Survey {
	pages, bytes := map[pagemesh.Block]pagemesh.Pages{}, map[pagemesh.NodeName]int64{}
	for _, e := range slices.Concat(s.Held, other.Held) {
		pages[e.Block] |= e.Pages
	}
	for _, h := range slices.Concat(s.Holders, other.Holders) {
		bytes[h.Name] = max(bytes[h.Name], h.Bytes)
	}
	merged := Survey{Holders: largest(bytes)}
	for _, b := range slices.Sorted(maps.Keys(pages)) {
		merged.Held = append(merged.Held, pagemesh.Extent{Block: b, Pages: pages[b]})
	}
	return merged
}

func largest(bytes map[pagemesh.NodeName]int64) (shares []Share) {
	names := slices.SortedFunc(maps.Keys(bytes), func(a, b pagemesh.NodeName) int {
		return cmp.Or(cmp.Compare(bytes[b], bytes[a]), cmp.Compare(a, b))
	})
	for _, name := range names[:min(len(names), maxSurveyed)] {
		shares = append(shares, Share{name, bytes[name]})
	}
	return shares
}
