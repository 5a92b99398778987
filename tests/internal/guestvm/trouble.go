package guestvm

import (
	"fmt"
	"regexp"
)

var troubleLine = regexp.MustCompile(`.*(Oops|BUG:|kernel BUG|WARNING: CPU|Kernel panic|general protection fault|` +
	`blocked for more than|detected stall|Out of memory).*`)

// kernelTrouble returns the first oops, warning, hung task or kill for memory in a kernel's log.
func kernelTrouble(log string) error {
	if line := troubleLine.FindString(log); line != "" {
		return fmt.Errorf("the kernel reported: %s", line)
	}
	return nil
}
