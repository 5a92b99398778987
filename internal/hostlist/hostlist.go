// Package hostlist reads lists of hosts as Slurm writes them, such as node[001-128,200],login1.
package hostlist

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/pagemesh/pagemesh/internal/textfile"
)

const (
	// Max is the most hosts in a list.
	Max = 100_000
	// maxHost bounds one item, and so what a list can expand to.
	maxHost     = 512
	maxFileSize = 16 << 20
)

var (
	errTooMany = fmt.Errorf("it names more than %d hosts", Max)
	errTooLong = fmt.Errorf("a name in it has more than %d bytes", maxHost)
)

// IsFile reports whether a text is @FILE.
func IsFile(text string) bool { return strings.HasPrefix(strings.TrimSpace(text), "@") }

// Read expands a list, or the list in a file if the text is @FILE. There, # starts a comment.
func Read(text string) ([]string, error) {
	if !IsFile(text) {
		return Expand(text)
	}
	path := strings.TrimSpace(text)[1:]
	text, _, err := textfile.Read(path, maxFileSize)
	if err != nil {
		return nil, fmt.Errorf("cannot read the host list %q: %w", path, err)
	}
	var all []string
	number := 0
	for line := range strings.Lines(text) {
		number++
		line, _, _ = strings.Cut(line, "#")
		hosts, err := Expand(line)
		all = append(all, hosts...)
		if len(all) > Max {
			err = errTooMany
		}
		if err != nil {
			return nil, fmt.Errorf("the host list %q: line %d: %w", path, number, err)
		}
	}
	return all, nil
}

// Expand returns the hosts of a list, whose items are set apart by commas or spaces.
// Brackets that hold a colon are those of an IPv6 address, and stay.
func Expand(text string) ([]string, error) {
	var all []string
	inside := false
	apart := func(r rune) bool {
		inside = r == '[' || inside && r != ']'
		return !inside && (r == ',' || r == '\ufeff' || unicode.IsSpace(r))
	}
	for start, i := 0, 0; i <= len(text); {
		r, size := ',', 1
		if i < len(text) {
			r, size = utf8.DecodeRuneInString(text[i:])
		}
		if apart(r) || i == len(text) {
			hosts, err := expandItem(text[start:i], Max-len(all))
			if err != nil {
				return nil, err
			}
			all, start = append(all, hosts...), i+size
		}
		i += size
	}
	return all, nil
}

func expandItem(item string, room int) ([]string, error) {
	switch {
	case item == "":
		return nil, nil
	case room == 0:
		return nil, errTooMany
	case strings.HasPrefix(item, "[") && strings.Contains(strings.SplitN(item, "]", 2)[0], ":"):
		if len(item) > maxHost {
			return nil, errTooLong
		}
		return []string{item}, nil
	}
	// No name is made until all is checked, and then each only once.
	var parts []part
	count, length := 1, 0
	for rest := item; rest != ""; {
		literal, after, ranged := strings.Cut(rest, "[")
		ranges, after, closed := strings.Cut(after, "]")
		if ranged && !closed || strings.Contains(literal, "]") {
			return nil, fmt.Errorf("the brackets of %.80q do not pair", item)
		}
		numbers := []string{""}
		if ranged {
			var err error
			if numbers, err = expandRanges(ranges, room/count); err != nil {
				return nil, fmt.Errorf("%.80q: %w", item, err)
			}
		}
		length += len(literal) + len(slices.MaxFunc(numbers, func(a, b string) int { return len(a) - len(b) }))
		if length > maxHost {
			return nil, errTooLong
		}
		if last := len(parts) - 1; last >= 0 && len(parts[last].numbers) == 1 { // no choice, so just text
			literal, parts = parts[last].literal+parts[last].numbers[0]+literal, parts[:last]
		}
		parts, count, rest = append(parts, part{literal, numbers}), count*len(numbers), after
	}
	return combine(make([]string, 0, count), make([]byte, 0, length), parts), nil
}

// part is a stretch of an item: some text, and the numbers that may follow it.
type part struct {
	literal string
	numbers []string
}

// combine adds each name that starts with a prefix and goes on with the parts.
func combine(hosts []string, prefix []byte, parts []part) []string {
	if len(parts) == 0 {
		return append(hosts, string(prefix))
	}
	prefix = append(prefix, parts[0].literal...)
	for _, number := range parts[0].numbers {
		hosts = combine(hosts, append(prefix, number...), parts[1:])
	}
	return hosts
}

// expandRanges keeps the width of each range's first number, as Slurm does.
func expandRanges(text string, room int) (numbers []string, err error) {
	for span := range strings.SplitSeq(text, ",") {
		from, to, isRange := strings.Cut(span, "-")
		from = strings.TrimSpace(from)
		if !isRange {
			to = from
		}
		first, err1 := strconv.ParseUint(from, 10, 32)
		last, err2 := strconv.ParseUint(strings.TrimSpace(to), 10, 32)
		switch {
		case err1 != nil || err2 != nil || last < first || len(from) > 10:
			return nil, errors.New("brackets must hold numbers and rising ranges, as in [001-016,20]")
		case last-first >= uint64(room-len(numbers)):
			return nil, errTooMany
		}
		for n := first; n <= last; n++ {
			numbers = append(numbers, fmt.Sprintf("%0*d", len(from), n))
		}
	}
	return numbers, nil
}
