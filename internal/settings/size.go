package settings

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
)

// Whatever could be meant in two ways is read in one, with a warning. A refusal
// would keep an agent from starting on a config that it has always taken.

// leastBare is the smallest number without a unit that is likely to mean bytes.
const leastBare = 100_000

// ParseSize reads a number of bytes, with or without a unit.
func ParseSize(text string) (int64, error) {
	// humanize drops commas, and so would read 1,5G as 15G.
	n, err := humanize.ParseBytes(strings.ReplaceAll(squeeze(text), "_", ""))
	if err != nil || strings.Contains(text, ",") {
		return 0, errors.New("it must be a size, such as 512KiB, 1.5MB or 10G")
	}
	return int64(min(n, math.MaxInt64)), nil
}

func formatSize(n int64) string {
	best := strconv.FormatInt(n, 10)
	for _, u := range []struct {
		name string
		size int64
	}{{"kB", 1e3}, {"KiB", 1 << 10}, {"MB", 1e6}, {"MiB", 1 << 20}, {"GB", 1e9}, {"GiB", 1 << 30}, {"TB", 1e12}} {
		if n != 0 && n%u.size == 0 {
			best = strconv.FormatInt(n/u.size, 10) + u.name
		}
	}
	return best
}

func roundSize(n int64) string {
	if n == 0 {
		return "0"
	}
	return humanize.IBytes(uint64(n))
}

var (
	perSecond = regexp.MustCompile(`(?i)/s(ec)?$`)
	// Only a capital prefix shows that the small b is on purpose.
	smallB = regexp.MustCompile(`[KMGTPE]i?b$`)
	bits   = regexp.MustCompile(`(?i:bits?)$|b(?i:ps)$`)
)

// rateUnit returns a rate without its spaces and its time.
func rateUnit(text string) string {
	return perSecond.ReplaceAllString(strings.Join(strings.Fields(text), ""), "")
}

func parseRate(text string) (int64, error) {
	amount := rateUnit(text)
	inBits := bits.MatchString(amount) || smallB.MatchString(amount)
	n, err := ParseSize(strings.TrimSuffix(bits.ReplaceAllString(amount, ""), "Bps"))
	if err != nil {
		return 0, errors.New("it must be a rate, such as 100MB/s or 1Gbit/s")
	}
	if inBits {
		n = n/8 + min(n%8, 1)
	}
	return n, nil
}

func formatRate(n int64) string {
	if n == 0 {
		return "0"
	}
	return formatSize(n) + "/s"
}

func isBare(text string, n int64) bool {
	return n > 0 && n < leastBare && !letters.MatchString(squeeze(text))
}

// SizeDoubt says how a size might have been meant otherwise than ParseSize reads it, or is empty.
func SizeDoubt(text string) string { return Size.doubt(text) }

func doubtSize(text string, n int64) string {
	switch {
	case isBare(text, n):
		return fmt.Sprintf("it is read as %d bytes; give its unit, as in 512KiB or 10GB", n)
	case smallB.MatchString(strings.TrimSpace(text)):
		return fmt.Sprintf("it is read as %s, in bytes and not bits; write a capital B", formatSize(n))
	}
	return ""
}

func doubtRate(text string, n int64) string {
	const cure = "write bit/s for bits, or B/s for bytes"
	switch amount := rateUnit(text); {
	case n == 0:
	case isBare(amount, n):
		return fmt.Sprintf("it is read as %d bytes a second; give its unit, as in 200MB/s or 1Gbit/s", n)
	case smallB.MatchString(amount):
		return fmt.Sprintf("it is read as bits, which makes %s; %s", formatRate(n), cure)
	case !strings.HasSuffix(amount, "B") && !strings.HasSuffix(amount, "Bps") && !bits.MatchString(amount) && letters.MatchString(squeeze(amount)):
		return fmt.Sprintf("it is read as %s, in bytes and not bits; %s", formatRate(n), cure)
	}
	return ""
}
