package cli

import (
	"fmt"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/pagemesh/pagemesh/agent"
	"github.com/pagemesh/pagemesh/internal/hostlist"
	"github.com/pagemesh/pagemesh/internal/spelling"
)

// The types of flags. The config file sets them through the same methods.

type duration time.Duration

func (d *duration) String() string { return time.Duration(*d).String() }
func (*duration) Type() string     { return "time" }

func (d *duration) Set(text string) error {
	parsed, err := agent.ParseDuration(text)
	*d = duration(parsed)
	return err
}

// hosts adds up the lists that it is given.
type hosts []string

func (h *hosts) String() string { return strings.Join(*h, ",") }
func (*hosts) Type() string     { return "hosts" }

func (h *hosts) Set(text string) error {
	more, err := hostlist.Read(text)
	if *h = append(*h, more...); len(*h) > hostlist.Max {
		return fmt.Errorf("it names more than %d hosts", hostlist.Max)
	}
	return err
}

// choice is one of some words, and the first at first.
type choice struct {
	words []string
	index int
}

func (c *choice) String() string { return c.words[c.index] }
func (c *choice) Type() string   { return strings.Join(c.words, "|") }

func (c *choice) Set(text string) (err error) {
	c.index, err = spelling.Choose(text, c.words...)
	return err
}

// setting is one of the agent's live settings.
type setting struct {
	agent.Setting
	choices *agent.Choices
}

func (s setting) String() string { return s.Default }
func (setting) Type() string     { return "value" }

func (s setting) Set(text string) error {
	if *s.choices == nil {
		*s.choices = agent.Choices{}
	}
	(*s.choices)[s.Name] = text
	return s.Check(text)
}

// byteCount keeps its text, for the doubts about it.
type byteCount struct {
	bytes int64
	text  string
}

func (*byteCount) Type() string { return "size" }

func (b *byteCount) String() string {
	if b.bytes == 0 {
		return "0"
	}
	return humanize.IBytes(uint64(b.bytes))
}

func (b *byteCount) Set(text string) (err error) {
	b.text = text
	b.bytes, err = agent.ParseSize(text)
	return err
}

func (b *byteCount) doubts(flag string) []string {
	if doubt := agent.SizeDoubt(b.text); doubt != "" {
		return []string{fmt.Sprintf("%s = %.80q: %s", flag, b.text, doubt)}
	}
	return nil
}
