package doctor

import (
	"cmp"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

func TestPackageKeepsUpdatedbOut(t *testing.T) {
	config := filepath.Join(t.TempDir(), "updatedb.conf")
	run := func(action string) string {
		t.Helper()
		if out, err := exec.Command("../../../packaging/updatedb.sh", action, config).CombinedOutput(); err != nil {
			t.Fatalf("%s: %v: %s", action, err, out)
		}
		text, _ := os.ReadFile(config) // it may not exist
		return string(text)
	}
	if run("add")+run("remove") != "" || updatedb(config).Verdict != OK {
		t.Errorf("without a config: %+v", updatedb(config))
	}
	for _, c := range []struct {
		text    string
		crawls  bool
		removed string // if that is not the text
	}{
		{text: "PRUNE_BIND_MOUNTS=\"yes\"\nPRUNEFS=\"NFS afs\"\n", crawls: true},
		{text: "# PRUNEFS=\"fuse.pagemesh nfs\"\n PRUNEFS = \"9p nfs4\" # mine\nPRUNENAMES = \"nfs\"", crawls: true},
		{text: "PRUNEFS=\"nfs fuse.pagemesh2\"\n", crawls: true},
		{text: "PRUNEFS=\"nfsd proc\"\nPRUNENAMES=\"nfs\"\n"},
		{text: "PRUNEFS=\"nfs fuse.pagemesh\"\n", removed: "PRUNEFS=\"nfs\"\n"},
	} {
		if err := os.WriteFile(config, []byte(c.text), 0o644); err != nil {
			t.Fatal(err)
		}
		if f := updatedb(config); (f.Verdict == Warning) != c.crawls {
			t.Errorf("%q: %+v", c.text, f)
		}
		added := run("add")
		if (added != c.text) != c.crawls {
			t.Errorf("%q becomes %q", c.text, added)
		}
		if again := run("add"); again != added || updatedb(config).Verdict != OK {
			t.Errorf("%q becomes %q and then %q: %+v", c.text, added, again, updatedb(config))
		}
		if removed := run("remove"); removed != cmp.Or(c.removed, c.text) {
			t.Errorf("%q is left as %q", c.text, removed)
		}
	}
}
