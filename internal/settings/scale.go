package settings

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/pagemesh/pagemesh/internal/hostlist"
	"github.com/pagemesh/pagemesh/internal/spelling"
)

// Value is a variable that a flag or a key of the config sets. It is a pflag.Value.
type Value interface {
	Set(text string) error
	String() string
	Type() string
	limits() string
	doubt(text string) string
}

// Scale is a way to write values.
type Scale[T any] struct {
	// name stands for a value in the help.
	name   string
	parse  func(string) (T, error)
	format func(T) string
	// allowed says which values parse takes, unless it takes all.
	allowed string
	// ambiguity says how a text that has been read might have been meant otherwise. It may be nil.
	ambiguity func(text string, value T) string
	// add joins the values of a flag that is given again. If it is nil, the last one wins.
	add func(old, more T) (T, error)
}

// The scales. What they show, they read back exactly.
var (
	Text     = Scale[string]{name: "string", parse: func(s string) (string, error) { return s, nil }, format: func(s string) string { return s }}
	Switch   = Scale[bool]{name: "bool", parse: strconv.ParseBool, format: strconv.FormatBool}
	Count    = Scale[int64]{name: "number", parse: parseCount, format: func(n int64) string { return strconv.FormatInt(n, 10) }}
	Duration = Scale[time.Duration]{name: "time", parse: ParseDuration, format: time.Duration.String}
	Size     = Scale[int64]{name: "size", parse: ParseSize, format: formatSize, ambiguity: doubtSize}
	Rate     = Scale[int64]{name: "rate", parse: parseRate, format: formatRate, ambiguity: doubtRate}
	Share    = Scale[float64]{name: "share", parse: parseShare, format: formatShare, ambiguity: doubtShare}
	Hosts    = Scale[[]string]{name: "hosts", parse: hostlist.Read, format: commas, add: addHosts}
)

// These are only shown in the help, and never read back.
var (
	diskSize = Scale[int64]{name: "size", parse: ParseSize, format: roundSize, ambiguity: doubtSize}
	mounts   = Scale[[]string]{
		name: "stringArray", parse: func(s string) ([]string, error) { return []string{s}, nil }, format: commas,
		add: func(old, more []string) ([]string, error) { return append(old, more...), nil },
	}
)

// between narrows a scale to a range.
func between[T cmp.Ordered](s Scale[T], least, most string) Scale[T] {
	parse := s.parse
	s.allowed = least + " to " + most
	s.parse = func(text string) (T, error) {
		value, err := parse(text)
		low, _ := parse(least) // the limits are constants
		high, _ := parse(most)
		if inRange := value >= low && value <= high; err == nil && !inRange {
			err = fmt.Errorf("it must be from %s", s.allowed)
		}
		return value, err
	}
	return s
}

// oneOf takes one of some words, whatever its case.
func oneOf(words ...string) Scale[string] {
	parse := func(text string) (string, error) {
		i, err := spelling.Choose(text, words...)
		return words[i], err
	}
	return Scale[string]{name: strings.Join(words, "|"), allowed: strings.Join(words, ", "), parse: parse, format: Text.format}
}

// At binds the scale to a variable.
func (s Scale[T]) At(variable *T) Value { return bound[T]{s, variable} }

type bound[T any] struct {
	Scale[T]
	variable *T
}

func (b bound[T]) String() string { return b.format(*b.variable) }
func (b bound[T]) Type() string   { return b.name }
func (b bound[T]) limits() string { return b.allowed }

func (b bound[T]) Set(text string) error {
	value, err := b.parse(text)
	if err == nil && b.add != nil {
		value, err = b.add(*b.variable, value)
	}
	if err == nil {
		*b.variable = value
	}
	return err
}

func (s Scale[T]) doubt(text string) string {
	if s.ambiguity == nil {
		return ""
	}
	value, err := s.parse(text)
	if err != nil {
		return ""
	}
	return s.ambiguity(text, value)
}

func commas(list []string) string { return strings.Join(list, ",") }

func addHosts(old, more []string) ([]string, error) {
	if len(old)+len(more) > hostlist.Max {
		return nil, fmt.Errorf("it names more than %d hosts", hostlist.Max)
	}
	return append(old, more...), nil
}

// squeeze drops all spaces, and capitals.
func squeeze(text string) string { return strings.ToLower(strings.Join(strings.Fields(text), "")) }

func parseCount(text string) (int64, error) {
	n, err := strconv.ParseInt(strings.ReplaceAll(squeeze(text), "_", ""), 10, 64)
	if err != nil {
		return 0, errors.New("it must be a whole number")
	}
	return n, nil
}

var (
	letters   = regexp.MustCompile(`[a-z]+`)
	longUnits = map[string]string{
		"msec": "ms", "millisecond": "ms", "sec": "s", "second": "s", "min": "m", "minute": "m", "hr": "h", "hour": "h",
	}
)

// ParseDuration reads Go's durations, and also spellings such as "5 min" and "2 seconds".
func ParseDuration(text string) (time.Duration, error) {
	d, err := time.ParseDuration(letters.ReplaceAllStringFunc(squeeze(text), func(word string) string {
		if short, ok := longUnits[strings.TrimSuffix(word, "s")]; ok {
			return short
		}
		return word
	}))
	if err != nil {
		return 0, errors.New("it must be a time with its unit, such as 500ms, 2s or 5m")
	}
	return d, nil
}

func parseShare(text string) (float64, error) {
	amount, percent := strings.CutSuffix(squeeze(text), "%")
	share, err := strconv.ParseFloat(amount, 64)
	if err != nil {
		return 0, errors.New("it must be a share, such as 25% or 0.25")
	}
	if percent {
		share /= 100
	}
	return math.Round(share*1e4) / 1e4, nil
}

func formatShare(share float64) string { return strconv.FormatFloat(100*share, 'g', 6, 64) + "%" }

func doubtShare(text string, _ float64) string {
	if squeeze(text) == "1" {
		return "it is read as 100%; write 100% or 1%"
	}
	return ""
}
