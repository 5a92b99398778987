package cli

import (
	"fmt"
	"regexp"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent"
	"github.com/pagemesh/pagemesh/internal/spelling"
)

// mountOptions is a --mount flag, or a [[mount]] table.
type mountOptions struct {
	Origin      string `toml:"origin"`
	At          string `toml:"at"`
	Export      string `toml:"export"`
	Consistency string `toml:"consistency"`
}

func (m mountOptions) mount() agent.Mount {
	mount := agent.Mount{Origin: m.Origin, At: m.At, Export: pagemesh.Export(m.Export)}
	if mode, err := agent.ParseMode(m.Consistency); err == nil { // else it is empty: see check
		mount.Consistency = mode
	}
	return mount
}

func (m mountOptions) check() error {
	if m.Consistency == "" {
		return nil
	}
	if _, err := agent.ParseMode(m.Consistency); err != nil {
		return fmt.Errorf("consistency = %q: %w", m.Consistency, err)
	}
	return nil
}

// option matches the start of one. Any other comma, and one after a backslash, is part of a path.
var option = regexp.MustCompile(`\\,|,\s*([\w-]+)=`)

func parseMount(text string) (mountOptions, error) {
	var m mountOptions
	fields := map[string]*string{"at": &m.At, "export": &m.Export, "consistency": &m.Consistency}
	key, field, from := "origin", &m.Origin, 0
	for _, at := range append(option.FindAllStringSubmatchIndex(text, -1), []int{len(text), len(text), 0, 0}) {
		*field += text[from:at[0]]
		from = at[1]
		if at[2] < 0 {
			*field += ","
			continue
		}
		if *field == "" {
			return m, fmt.Errorf("its %s is empty", key)
		}
		key = text[at[2]:at[3]]
		field = fields[key]
		switch {
		case key == "":
		case field == nil:
			return m, fmt.Errorf(`unknown option %q; the nearest is %q, and a comma in a path can be written \,`, key, spelling.Nearest(key, []string{"at", "export", "consistency"}))
		case *field != "":
			return m, fmt.Errorf("%s= is given twice", key)
		}
	}
	return m, m.check()
}
