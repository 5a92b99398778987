// Package prefetch guesses what is read next, where the kernel does not: the READs
// of one open that keep a distance, and the files of a directory that are opened in order.
package prefetch

import "os"

// kernelPage is what the kernel rounds a READ to, which may be more than pagemesh.PageSize.
var kernelPage = int64(os.Getpagesize())

// pattern is that of an open's READs.
type pattern struct {
	// first and last are offsets, steps apart.
	first, last, steps int64
	length             int64
	// ragged says that the records are not whole pages, so each may begin or end a page away.
	ragged bool
	// next is the first step that has not been guessed.
	next int64
}

func near(a, b int64) bool { return max(a-b, b-a) <= kernelPage }

// note takes a READ, and reports whether it goes on with the pattern.
func (s *pattern) note(offset, length int64) bool {
	gap := offset - s.last
	// A stream is the kernel's to follow, forwards.
	keeps := (gap < 0 || gap > s.length) && s.length > 0 && near(length, s.length)
	if keeps && s.steps > 0 {
		mean := (s.last - s.first) / s.steps
		keeps = near(gap, mean)
		s.ragged = s.ragged || gap != mean
	}
	if !keeps {
		s.first, s.steps, s.next, s.ragged, s.length = offset, -1, 0, false, length
	}
	s.ragged = s.ragged || length != s.length
	s.last, s.steps, s.length = offset, s.steps+1, max(s.length, length)
	return keeps
}

// predict returns the range of a step.
func (s *pattern) predict(step int64) (offset, length int64) {
	offset, length = s.last+(step-s.steps)*(s.last-s.first)/s.steps, s.length
	if s.ragged {
		offset, length = offset&^(kernelPage-1)-kernelPage, length+3*kernelPage
	}
	return offset, length
}
