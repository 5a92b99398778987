package cli

import (
	"fmt"
	"runtime"

	"github.com/pagemesh/pagemesh/agent"
	"github.com/pagemesh/pagemesh/internal/command"
	"github.com/pagemesh/pagemesh/internal/release"
)

func init() {
	on(command.Keygen, func(c *call) error { return agent.GenerateKey(c.args[0]) })
	on(command.Restart, func(c *call) error { return c.client.Restart(c.ctx) })
	on(command.Mount, mount)
	on(command.Unmount, unmount)
	on(command.Version, func(c *call) error { return show(c, thisBuild(), printBuild) })
}

func mount(c *call) error {
	m, err := parseMount(c.args[0])
	if err != nil {
		return misuse(fmt.Errorf("%q: %w", c.args[0], err))
	}
	return c.client.Mount(c.ctx, m.mount())
}

func unmount(c *call) error {
	inUse, err := c.client.Unmount(c.ctx, c.args[0])
	if inUse {
		fmt.Fprintln(c.OutOrStdout(), printable(c.args[0]), "is uncovered. Programs that are inside are served until they leave.")
	}
	return err
}

type build struct {
	Version  string `json:"version"`
	Go       string `json:"go"`
	Platform string `json:"platform"`
}

func thisBuild() build {
	return build{release.Version(), runtime.Version(), runtime.GOOS + "/" + runtime.GOARCH}
}

func printBuild(t table, b build) { t.rowf("pagemesh %s (%s, %s)", b.Version, b.Go, b.Platform) }
