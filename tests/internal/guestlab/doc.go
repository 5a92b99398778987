// Package guestlab is the half of the guest lab that runs inside the guest. It
// mounts the server's export on the nodes that the boot scripts made, covers
// those mounts with agents, and lets a test act as any user.
//
// The nodes differ in network and host name but share one tree of mounts, so a
// test acts on a node simply by using that node's path.
package guestlab
