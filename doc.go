// Package pagemesh holds the words that every part of the agent shares: pages
// and blocks, files and their versions, nodes and keys.
//
// The agent itself is in package agent, and the command in tools/pagemesh.
package pagemesh
