package cli

import (
	"strings"
	"testing"

	"github.com/pagemesh/pagemesh/internal/allocs"
)

var mountFlags = []struct {
	text    string
	want    mountOptions
	refusal string
}{
	{text: "/a=b", want: mountOptions{Origin: "/a=b"}},
	{text: "/a b,export=s:/x=y, at=/c", want: mountOptions{Origin: "/a b", At: "/c", Export: "s:/x=y"}},
	{text: "/a,consistency=close-to-open", want: mountOptions{Origin: "/a", Consistency: "close-to-open"}},
	{text: "/a,b, c,at=/d,é", want: mountOptions{Origin: "/a,b, c", At: "/d,é"}},
	{text: `/a\,n=1`, want: mountOptions{Origin: "/a,n=1"}},
	{text: "/a,n=1", refusal: `unknown option "n"`},
	{text: "/a,at=", refusal: "its at is empty"},
	{text: "/a,at=/b,at=/c", refusal: "at= is given twice"},
}

func TestParseMount(t *testing.T) {
	for _, c := range mountFlags {
		got, err := parseMount(c.text)
		if err == nil && (c.refusal != "" || got != c.want) || err != nil && (c.refusal == "" || !strings.Contains(err.Error(), c.refusal)) {
			t.Errorf("%q gives %+v (%v)", c.text, got, err)
		}
	}
}

func FuzzParseMount(f *testing.F) {
	for _, c := range mountFlags {
		f.Add(c.text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		defer allocs.Limit(t, len(text), 0)()
		m, err := parseMount(text)
		if err != nil {
			return
		}
		escape := strings.NewReplacer(",", `\,`).Replace
		if strings.Contains(m.Origin+m.At+m.Export, `\`) {
			return // a path that ends in one cannot be followed by an option
		}
		plain := escape(m.Origin)
		for key, value := range map[string]string{"at": m.At, "export": m.Export, "consistency": m.Consistency} {
			if value != "" {
				plain += "," + key + "=" + escape(value)
			}
		}
		if again, err := parseMount(plain); err != nil || again != m || strings.Count(plain, "=") != strings.Count(text, "=") {
			t.Fatalf("%q is read as %+v, and that as %+v (%v)", text, m, again, err)
		}
	})
}
