// Package release names this build.
package release

import (
	"runtime/debug"
	"strings"
)

// version is set by the linker for packages.
var version string

// Version returns the package's version, or else the one that Go has derived from git.
func Version() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok && strings.HasPrefix(info.Main.Version, "v") {
		return info.Main.Version[1:]
	}
	return "unknown"
}
