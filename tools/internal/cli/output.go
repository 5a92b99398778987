package cli

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
	"unicode/utf8"

	"github.com/dustin/go-humanize"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent"
)

// printable escapes what a terminal would act on, and not show.
func printable(text string) string {
	var out strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		if strconv.IsGraphic(r) && (r != utf8.RuneError || size > 1) {
			out.WriteRune(r)
		} else {
			out.WriteString(strings.Trim(strconv.Quote(text[:size]), `"`))
		}
		text = text[size:]
	}
	return out.String()
}

// table aligns its columns, anew after each empty row.
type table struct{ *tabwriter.Writer }

func newTable(out io.Writer) table { return table{tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)} }

func (t table) row(cells ...string) {
	for i := range cells {
		cells[i] = printable(cells[i])
	}
	fmt.Fprintln(t, strings.Join(cells, "\t"))
}

// rowf writes a row of one cell.
func (t table) rowf(format string, args ...any) { t.row(fmt.Sprintf(format, args...)) }

func printJSON[T any](out io.Writer, value T) error {
	encoder := json.NewEncoder(out)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
}

func isTerminal(out io.Writer) bool {
	file, ok := out.(*os.File)
	if !ok {
		return false
	}
	_, err := unix.IoctlGetTermios(int(file.Fd()), unix.TCGETS)
	return err == nil
}

type amount interface{ int | int64 | uint64 | float64 }

func size[T amount](bytes T) string { return humanize.Bytes(uint64(bytes)) }

func rate(bytesPerSecond float64) string { return size(bytesPerSecond) + "/s" }

// percent rounds down, so that 100% means all.
func percent[T amount](part, whole T) string {
	if whole == 0 {
		return "0%"
	}
	return fmt.Sprintf("%d%%", int(100*float64(part)/float64(whole)))
}

func count[T int | int64 | uint64](n T, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return humanize.Comma(int64(n)) + " " + noun
}

func nameAll(nodes []pagemesh.NodeName) string { return strings.Trim(fmt.Sprint(nodes), "[]") }

// nameFew names a few nodes, and counts many.
func nameFew(nodes []pagemesh.NodeName) string {
	if len(nodes) > 4 {
		return count(len(nodes), "node")
	}
	return nameAll(nodes)
}

// nameIf is nameFew if the nodes differ, and else only counts them.
func nameIf(differ bool, nodes []pagemesh.NodeName) string {
	if differ {
		return nameFew(nodes)
	}
	return count(len(nodes), "node")
}

// seconds keeps three digits.
func seconds(s float64) string {
	d, unit := time.Duration(s*float64(time.Second)), time.Microsecond
	for d >= 1000*unit {
		unit *= 10
	}
	return d.Round(unit).String()
}

// unanswered returns an error that names the first of the nodes that failed, if any.
func unanswered(replies []agent.NodeReply) error {
	failed := slices.DeleteFunc(slices.Clone(replies), func(r agent.NodeReply) bool { return r.Error == "" })
	if len(failed) == 0 {
		return nil
	}
	return fmt.Errorf("%d of %s failed, as %s did: %s; see pagemesh doctor", len(failed), count(len(replies), "node"), failed[0].Name, failed[0].Error)
}
