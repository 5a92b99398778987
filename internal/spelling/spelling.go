// Package spelling helps with words that are nearly right.
package spelling

import (
	"fmt"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
)

// Nearest returns the known word that is most like the given one.
func Nearest(word string, known []string) string {
	word = strings.ToLower(word[:min(len(word), 64)])
	return slices.MinFunc(known, func(a, b string) int {
		return levenshtein.ComputeDistance(word, a) - levenshtein.ComputeDistance(word, b)
	})
}

// Choose returns the index of a choice, whatever its case and the spaces around it.
func Choose(text string, choices ...string) (int, error) {
	if i := slices.Index(choices, strings.ToLower(strings.TrimSpace(text))); i >= 0 {
		return i, nil
	}
	return 0, fmt.Errorf("it must be one of %s; the nearest is %q", strings.Join(choices, ", "), Nearest(text, choices))
}
