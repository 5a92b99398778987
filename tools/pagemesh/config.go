package main

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/agnivade/levenshtein"
	"github.com/pelletier/go-toml/v2"
	"github.com/spf13/pflag"

	"github.com/pagemesh/pagemesh/internal/textfile"
)

const maxConfigSize = 4 << 20

// configFile has a key for each flag. A key that is absent is nil.
type configFile struct {
	KeyFile     *string        `toml:"key-file"`
	Join        []string       `toml:"join"`
	Listen      *string        `toml:"listen"`
	Name        *string        `toml:"name"`
	RunDir      *string        `toml:"run-dir"`
	Bulk        *string        `toml:"bulk"`
	Discards    *bool          `toml:"discards"`
	Coordinator *bool          `toml:"coordinator"`
	Settle      *string        `toml:"settle"`
	LogLevel    *string        `toml:"log-level"`
	Mounts      []mountOptions `toml:"mount"`
}

// applyConfig sets the flags that the command line has not, and returns the file's mounts.
func applyConfig(path string, flags *pflag.FlagSet) ([]mountOptions, error) {
	text, _, err := textfile.Read(path, maxConfigSize)
	if err != nil {
		return nil, fmt.Errorf("cannot read the config %q: %w", path, err)
	}
	mounts, err := applyConfigText(text, flags)
	if err != nil {
		return nil, fmt.Errorf("the config %q: %w", path, err)
	}
	return mounts, nil
}

func applyConfigText(text string, flags *pflag.FlagSet) ([]mountOptions, error) {
	var file configFile
	if err := toml.NewDecoder(strings.NewReader(text)).DisallowUnknownFields().Decode(&file); err != nil {
		return nil, explain(err)
	}
	for field, value := range reflect.ValueOf(file).Fields() {
		flag := flags.Lookup(field.Tag.Get("toml"))
		if flag.Changed || value.IsNil() {
			continue
		}
		var texts []string
		switch v := value.Interface().(type) {
		case *string:
			texts = []string{*v}
		case *bool:
			texts = []string{strconv.FormatBool(*v)}
		case []string:
			texts = v
		}
		for _, text := range texts {
			if err := flag.Value.Set(text); err != nil {
				return nil, fmt.Errorf("%s = %q: %w", flag.Name, text, err)
			}
		}
	}
	return file.Mounts, nil
}

// explain names the line of an error, and for an unknown key the nearest known one.
func explain(err error) error {
	if missing, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		first := missing.Errors[0]
		line, _ := first.Position()
		key, top := first.Key(), keysOf[configFile]()
		name := key[len(key)-1]
		switch {
		case len(key) > 1 && key[0] == "mount" && slices.Contains(top, name):
			return fmt.Errorf("line %d: %q is not a key of a mount; move it above the first [[mount]]", line, name)
		case len(key) > 1 && key[0] == "mount":
			return fmt.Errorf("line %d: unknown key %q in a mount; the nearest is %q", line, name, nearest(name, keysOf[mountOptions]()))
		}
		return fmt.Errorf("line %d: unknown key %q; the nearest is %q", line, key[0], nearest(key[0], top))
	}
	if broken, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ := broken.Position()
		reason := strings.TrimPrefix(broken.Error(), "toml: ")
		if key := broken.Key(); strings.Contains(reason, "struct field") && len(key) > 0 {
			reason = fmt.Sprintf("%s must be %s", key[len(key)-1], shapeOf(key[len(key)-1]))
		}
		return fmt.Errorf("line %d: %s", line, reason)
	}
	return err
}

func shapeOf(key string) string {
	for field := range reflect.TypeFor[configFile]().Fields() {
		if field.Tag.Get("toml") != key {
			continue
		}
		switch field.Type {
		case reflect.TypeFor[*bool]():
			return "true or false, without quotes"
		case reflect.TypeFor[[]string]():
			return `a list, as in ["a", "b"]`
		case reflect.TypeFor[[]mountOptions]():
			return "a table that starts with [[mount]]"
		}
	}
	return "text in quotes"
}

func keysOf[T configFile | mountOptions]() (keys []string) {
	for field := range reflect.TypeFor[T]().Fields() {
		keys = append(keys, field.Tag.Get("toml"))
	}
	return keys
}

func nearest(key string, known []string) string {
	key = key[:min(len(key), 64)]
	return slices.MinFunc(known, func(a, b string) int {
		return levenshtein.ComputeDistance(key, a) - levenshtein.ComputeDistance(key, b)
	})
}
