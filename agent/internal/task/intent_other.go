//go:build !amd64

package task

// Newer architectures have only the calls that take a directory.
var oldTouchOnly []int

const oldOpen, oldCreat, oldReadlink = -2, -3, -4
