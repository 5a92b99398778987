// Command lab runs pagemesh on a cluster that it simulates on this machine.
package main

import (
	"os"

	"github.com/pagemesh/pagemesh/tests/lab"
)

func main() { os.Exit(lab.Main()) }
