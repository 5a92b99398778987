package cli

import (
	"io"
	"os/signal"
	"syscall"

	"github.com/pagemesh/pagemesh/internal/command"
	"github.com/pagemesh/pagemesh/internal/profile"
)

func init() { onTyped(command.Profile, saveProfile) }

func saveProfile(c *call, in profile.Request) error {
	in.Kind = c.args[0]
	if err := in.Check(); err != nil {
		return misuse(err)
	}
	if c.args[1] == "-" {
		return writeProfile(c, in, c.OutOrStdout())
	}
	// The file comes first, so that a bad path costs no recording. A signal must not leave it behind.
	ctx, stop := signal.NotifyContext(c.ctx, syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	c.ctx = ctx
	return writeNew(c.args[1], func(file io.Writer) error { return writeProfile(c, in, file) })
}

func writeProfile(c *call, in profile.Request, out io.Writer) error {
	answers, err := ask(c, command.Profile, in)
	if err != nil {
		return err
	}
	if answers[0].Result.Full {
		c.warn("the trace has reached its greatest size, and ends early")
	}
	_, err = out.Write(answers[0].Result.Data)
	return err
}
