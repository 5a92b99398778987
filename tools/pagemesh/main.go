// Pagemesh pools the page caches of a cluster's nodes in front of an NFS server.
package main

import (
	"os"

	"github.com/pagemesh/pagemesh/agent"
	"github.com/pagemesh/pagemesh/tools/internal/cli"
)

func main() {
	agent.RunChild()
	os.Exit(cli.Run(os.Args[1:], os.Stdout, os.Stderr))
}
