package cli

import (
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"
	"github.com/spf13/pflag"

	"github.com/pagemesh/pagemesh/internal/hostlist"
	"github.com/pagemesh/pagemesh/internal/settings"
	"github.com/pagemesh/pagemesh/internal/spelling"
	"github.com/pagemesh/pagemesh/internal/textfile"
)

// configFile is what a config has beside its settings.
type configFile struct {
	mounts []mountOptions
	rules  []ruleOptions
}

// layout is the struct that a config is decoded into. It has a field for each key, which stays nil if the key is absent.
var layout = func() reflect.Type {
	var fields []reflect.StructField
	add := func(key settings.Name, shape reflect.Type) {
		fields = append(fields, reflect.StructField{Name: fmt.Sprint("Key", len(fields)), Type: shape, Tag: reflect.StructTag(`toml:"` + key + `"`)})
	}
	for _, e := range settings.Table(new(settings.Values), new(settings.Fields)) {
		switch kind := e.Value.Type(); {
		case e.Name == "mount":
			add(e.Name, reflect.TypeFor[[]mountOptions]())
		case kind == "bool":
			add(e.Name, reflect.TypeFor[*bool]())
		case kind == "hosts":
			add(e.Name, reflect.TypeFor[[]string]())
		case e.Kind == settings.InConfig && kind != "size":
			add(e.Name, reflect.TypeFor[*string]())
		default:
			add(e.Name, reflect.TypeFor[*scalar]())
		}
	}
	add("rule", reflect.TypeFor[[]ruleOptions]())
	return reflect.StructOf(fields)
}()

// scalar is a value as it is written, with quotes or without.
type scalar []byte

func (s *scalar) UnmarshalText(text []byte) error {
	*s = slices.Clone(text)
	return nil
}

// readConfig sets the flags that the command line has not, and returns the file for its tables.
func (o *options) readConfig() (file configFile, err error) {
	path := o.source
	if path == "" {
		return file, nil
	}
	if o.text, _, err = textfile.Read(path, maxConfigSize); err != nil {
		return file, fmt.Errorf("cannot read the config %q: %w", path, err)
	}
	if err = file.apply(o.text, o.flags); err != nil {
		return configFile{}, fmt.Errorf("the config %q: %w", path, err)
	}
	return file, nil
}

// lineOf returns the first line that sets a key, or starts its table, and has the given text; or 0.
func lineOf(text, key, with string) int {
	sets := regexp.MustCompile(`(^|[{,])[\s\[]*["']?` + regexp.QuoteMeta(key) + `["']?\s*[=\]]`)
	number := 0
	for line := range strings.Lines(text) {
		number++
		if strings.Contains(line, key) && strings.Contains(line, with) && !strings.HasPrefix(strings.TrimSpace(line), "#") && sets.MatchString(line) {
			return number
		}
	}
	return 0
}

func (file *configFile) apply(text string, flags *pflag.FlagSet) error {
	var t tally
	if err := t.checkLimits(text); err != nil {
		return err
	}
	decoded := reflect.New(layout)
	if err := toml.NewDecoder(strings.NewReader(text)).DisallowUnknownFields().Decode(decoded.Interface()); err != nil {
		return explain(err, text)
	}
	// The decoder takes keys with capitals, but lets one spelling replace the other.
	if key := t.capitalized; key != "" {
		return fmt.Errorf("line %d: unknown key %q; the nearest is %q", lineOf(text, strings.ToValidUTF8(key, "?"), ""), key, strings.ToLower(key))
	}
	for field, value := range decoded.Elem().Fields() {
		if value.IsNil() {
			continue
		}
		var texts []string
		switch v := value.Interface().(type) {
		case []mountOptions:
			file.mounts = v
		case []ruleOptions:
			file.rules = v
		case []string:
			texts = v
		case *scalar:
			texts = []string{string(*v)}
		default:
			texts = []string{fmt.Sprint(value.Elem())}
		}
		if err := setFlag(flags.Lookup(field.Tag.Get("toml")), texts, text); err != nil {
			return err
		}
	}
	for _, m := range file.mounts {
		if err := m.check(); err != nil {
			return fmt.Errorf("line %d: %w", lineOf(text, "consistency", m.Consistency), err)
		}
	}
	for _, r := range file.rules {
		if _, err := r.rule(); err != nil {
			return fmt.Errorf("line %d: %w", r.line(text), err)
		}
	}
	return nil
}

// setFlag gives a flag the values that a config has for it, unless the command line has set it.
func setFlag(flag *pflag.Flag, values []string, config string) error {
	if len(values) == 0 || flag.Changed {
		return nil
	}
	if files := slices.DeleteFunc(slices.Clone(values), func(v string) bool { return !hostlist.IsFile(v) }); len(files) > maxHostFiles {
		return fmt.Errorf("line %d: %s names more than %d files", lineOf(config, flag.Name, ""), flag.Name, maxHostFiles)
	}
	for _, value := range values {
		if err := flag.Value.Set(value); err != nil {
			return fmt.Errorf("line %d: %s = %.80q: %w", lineOf(config, flag.Name, ""), flag.Name, value, err)
		}
	}
	return nil
}

var tables = []struct {
	name string
	keys []string
}{{"mount", keysOf(reflect.TypeFor[mountOptions]())}, {"rule", keysOf(reflect.TypeFor[ruleOptions]())}}

// explain names the line of an error, and for an unknown key the nearest known one.
func explain(err error, text string) error {
	if missing, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		first := missing.Errors[0]
		line, _ := first.Position()
		key, top := first.Key(), keysOf(layout)
		name := key[len(key)-1]
		for _, table := range tables {
			switch inside := len(key) > 1 && key[0] == table.name; {
			case len(key) == 1 && slices.Contains(table.keys, name):
				return fmt.Errorf("line %d: %q is a key of a %s; put it below a [[%[3]s]]", line, name, table.name)
			case inside && slices.Contains(top, name):
				return fmt.Errorf("line %d: %q is not a key of a %s; move it above the first [[%[3]s]]", line, name, table.name)
			case inside:
				return fmt.Errorf("line %d: unknown key %q in a %s; the nearest is %q", line, name, table.name, spelling.Nearest(name, table.keys))
			}
		}
		return fmt.Errorf("line %d: unknown key %q; the nearest is %q", line, key[0], spelling.Nearest(key[0], top))
	}
	if broken, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ := broken.Position()
		return fmt.Errorf("line %d: %s", line, reasonOf(broken, text))
	}
	return err
}

// reasonOf rewords what the decoder says in its own terms, or of one byte of a character.
func reasonOf(broken *toml.DecodeError, text string) string {
	reason := strings.TrimPrefix(broken.Error(), "toml: ")
	says := func(words string) bool { return strings.Contains(reason, words) }
	if key := broken.Key(); len(key) > 0 && (says("struct field") || says("cannot store")) {
		name := key[0]
		if (name == "mount" || name == "rule") && len(key) > 1 {
			name = key[1]
		}
		return fmt.Sprintf("%s must be %s", name, shapeOf(name))
	}
	line, column := broken.Position()
	var source string
	for source = range strings.SplitSeq(text, "\n") {
		line--
		if line == 0 {
			break
		}
	}
	switch r, _ := utf8.DecodeRuneInString(source[min(column-1, len(source)):]); {
	case !utf8.ValidString(source):
		return "it is not UTF-8; save the file as UTF-8"
	case r == 0:
		return "it has a NUL byte; save the file as UTF-8"
	case r >= utf8.RuneSelf && r != utf8.RuneError:
		return fmt.Sprintf("unexpected character %#U; use plain spaces and quotes", r)
	case says("at start of value") || says("expected keyword"):
		return `the value must be "text in quotes", true, false or a [list]`
	}
	return fmt.Sprintf("%.200s", reason)
}

func shapeOf(key string) string {
	for field := range layout.Fields() {
		if field.Tag.Get("toml") != key {
			continue
		}
		switch field.Type {
		case reflect.TypeFor[*bool]():
			return "true or false, without quotes"
		case reflect.TypeFor[[]string]():
			return `a list, as in ["a", "b"]`
		case reflect.TypeFor[[]mountOptions](), reflect.TypeFor[[]ruleOptions]():
			return "a table that starts with [[" + key + "]]"
		}
	}
	return "text in quotes"
}

func keysOf(table reflect.Type) (keys []string) {
	for field := range table.Fields() {
		keys = append(keys, field.Tag.Get("toml"))
	}
	return keys
}
