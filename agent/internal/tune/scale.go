package tune

import (
	"errors"
	"fmt"
	"log/slog"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/pagemesh/pagemesh/internal/spelling"
)

// scale reads and shows one of the Values.
type scale interface {
	set(v *Values, text string) error
	show(v *Values) string
	limits() string
	doubt(text string) string
}

type number interface{ ~int64 | float64 }

// unit is a way to write numbers. What it shows, it reads back exactly.
type unit[T number] struct {
	parse  func(string) (T, error)
	format func(T) string
	// doubt says how a text that has been read might have been meant otherwise. It may be nil.
	doubt func(text string, value T) string
}

var (
	counts    = unit[int64]{parseCount, func(n int64) string { return strconv.FormatInt(n, 10) }, nil}
	durations = unit[time.Duration]{ParseDuration, time.Duration.String, nil}
	sizes     = unit[int64]{ParseSize, formatSize, doubtSize}
	rates     = unit[int64]{parseRate, formatRate, doubtRate}
	shares    = unit[float64]{parseShare, func(f float64) string { return strconv.FormatFloat(100*f, 'g', 6, 64) + "%" }, doubtShare}
)

type span[T number] struct {
	unit[T]
	least, most string
	field       func(*Values) *T
}

func (u unit[T]) between(least, most string, field func(*Values) *T) scale {
	return span[T]{u, least, most, field}
}

func (s span[T]) show(v *Values) string { return s.format(*s.field(v)) }
func (s span[T]) limits() string        { return s.least + " to " + s.most }

func (s span[T]) doubt(text string) string {
	value, err := s.parse(text)
	if err != nil || s.unit.doubt == nil {
		return ""
	}
	return s.unit.doubt(text, value)
}

func (s span[T]) set(v *Values, text string) error {
	value, err := s.parse(text)
	if err != nil {
		return err
	}
	least, _ := s.parse(s.least) // the limits are constants
	most, _ := s.parse(s.most)
	if inRange := value >= least && value <= most; !inRange {
		return fmt.Errorf("it must be from %s", s.limits())
	}
	*s.field(v) = value
	return nil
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

func doubtShare(text string, _ float64) string {
	if squeeze(text) == "1" {
		return "it is read as 100%; write 100% or 1%"
	}
	return ""
}

type levels struct{}

var levelNames = []string{"debug", "info", "warn", "error"}

func (levels) show(v *Values) string { return strings.ToLower(v.LogLevel.String()) }
func (levels) limits() string        { return strings.Join(levelNames, ", ") }

func (levels) doubt(string) string { return "" }

func (levels) set(v *Values, text string) error {
	i, err := spelling.Choose(text, levelNames...)
	if err == nil {
		v.LogLevel = []slog.Level{slog.LevelDebug, slog.LevelInfo, slog.LevelWarn, slog.LevelError}[i]
	}
	return err
}
