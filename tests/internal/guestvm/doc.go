// Package guestvm boots a distribution's kernel in QEMU, with the host's own
// programs, and runs one job there. It is the host's half of the guest
// lab; package guestlab is the half that runs inside.
package guestvm
