package cli

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent"
	"github.com/pagemesh/pagemesh/internal/command"
)

func init() { onTyped(command.Ping, ping) }

func ping(c *call, in command.Pings) error {
	trial := agent.Trial{Node: pagemesh.NodeName(c.args[0]), Pings: in.Count, Load: in.Load}
	if os.Geteuid() != 0 && !c.Flags().Changed("load") {
		trial.Load = 0
	}
	if err := trial.Check(); err != nil {
		return misuse(err)
	}
	echo, err := c.client.Ping(c.ctx, trial)
	if err != nil {
		return err
	}
	if lost := echo.Sent - len(echo.Seconds); lost > 0 {
		err = fmt.Errorf("%d of %d pings were not answered; see pagemesh doctor", lost, echo.Sent)
	}
	return errors.Join(show(c, echo, func(t table, e *agent.Echo) { printEcho(t, e, trial.Load > 0) }), err)
}

func printEcho(t table, echo *agent.Echo, loaded bool) {
	if times := slices.Sorted(slices.Values(echo.Seconds)); len(times) > 0 {
		t.row("Latency", fmt.Sprintf("%s (median of %d; %s to %s)", seconds(times[len(times)/2]), len(times), seconds(times[0]), seconds(times[len(times)-1])))
	}
	if echo.Lane != "" { // an older agent names none
		t.row("Lane", echo.Lane)
	}
	if echo.LaneNote != "" {
		t.row("", "Because "+echo.LaneNote)
	}
	if echo.LaneCure != "" {
		t.row("", "Cure: "+echo.LaneCure)
	}
	if loaded {
		t.row("Throughput", fmt.Sprintf("%s (%.0f Mbit/s) from %s", rate(echo.BytesPerSecond), echo.BytesPerSecond*8/1e6, echo.Node))
	}
}
