package policy

import "testing"

func TestWithin(t *testing.T) {
	for _, c := range []struct {
		path, dir string
		want      bool
	}{
		{"/home", "/home", true},
		{"/home/a/b", "/home", true},
		{"/home", "/", true},
		{"/", "/", true},
		{"/home2", "/home", false},
		{"/home", "/home/a", false},
		{"/", "/home", false},
	} {
		if got := Within(c.path, c.dir); got != c.want {
			t.Errorf("Within(%q, %q) is %v", c.path, c.dir, got)
		}
	}
}
