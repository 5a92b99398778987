// Command simulate prints the simulated tables of docs/performance.md, or one row of your own.
package main

import "github.com/pagemesh/pagemesh/agent/simulate"

func main() { simulate.Main() }
