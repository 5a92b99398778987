package policy

import "testing"

func TestRulesReachOnlyTheirTrees(t *testing.T) {
	for _, c := range []struct {
		pattern, base  string
		reached, apart []string
	}{
		{"/data/ref", "/data", []string{"/", "/data", "/data/ref", "/data/ref/a/b"}, []string{"/home", "/data/refs"}},
		{"/home/*/envs", "/home", []string{"/home/a", "/home/a/envs/x"}, []string{"/home/a/src"}},
		{"/data/**/*.idx", "/data", []string{"/data/a/b"}, []string{"/home/a.idx"}},
		{"/home/u[0-9]/envs", "/home", []string{"/home/u1"}, []string{"/home/u", "/home/u1/src"}},
		{"/data/a[!x]b", "/data", []string{"/data/a", "/data/a/b"}, []string{"/home"}},
		{"/data/a[x/]b", "/data", []string{"/data/a", "/data/a/b"}, []string{"/home"}},
		{"**/*.idx", "/", []string{"/", "/a/b"}, nil},
		{"/data/{a/b,c}", "/data", []string{"/data/a", "/data/a/b", "/data/c"}, []string{"/home"}},
	} {
		r := Rule{Path: c.pattern}
		if r.Base() != c.base {
			t.Errorf("%s lies below %s", c.pattern, r.Base())
		}
		for want, names := range map[bool][]string{true: c.reached, false: c.apart} {
			for _, name := range names {
				if r.Reaches(name) != want {
					t.Errorf("%s reaches %s: %v", c.pattern, name, !want)
				}
			}
		}
	}
}
