package doctor

import (
	"errors"
	"fmt"
	"io/fs"
	"regexp"
	"slices"
	"strings"

	"github.com/pagemesh/pagemesh/internal/textfile"
)

// A covered mount has our type in the mount table, so programs that go by the type no longer take it for NFS.

const (
	ourType = "fuse.pagemesh"
	// updatedbConfig is plocate's, and mlocate's.
	updatedbConfig = "/etc/updatedb.conf"
)

var pruned = regexp.MustCompile(`(?m)^\s*PRUNEFS\s*=\s*"([^"\n]*)"`)

func mountType() Finding {
	return Finding{"mount type", OK, ourType + "; name it beside nfs in find -fstype, df -x and -t, and backup and monitoring agents", ""}
}

func updatedb(config string) Finding {
	const check = "updatedb"
	text, _, err := textfile.Read(config, 1<<20)
	if errors.Is(err, fs.ErrNotExist) {
		return Finding{check, OK, "there is no " + config, ""}
	} else if err != nil {
		return Finding{check, Skipped, fmt.Sprintf("cannot read %s: %v", config, err), "check that its PRUNEFS has " + ourType}
	}
	var types []string
	for _, list := range pruned.FindAllStringSubmatch(text, -1) {
		types = append(types, strings.Fields(strings.ToLower(list[1]))...)
	}
	switch {
	case slices.Contains(types, ourType):
		return Finding{check, OK, "it skips " + ourType, ""}
	case slices.Contains(types, "nfs") || slices.Contains(types, "nfs4"):
		return Finding{check, Warning, "it skips NFS but not covered mounts, so it will crawl the server from this node", "add " + ourType + " to PRUNEFS in " + config}
	}
	return Finding{check, OK, "it indexes covered mounts, as it does NFS", ""}
}
