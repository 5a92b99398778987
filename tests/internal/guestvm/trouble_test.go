package guestvm

import "testing"

func TestKernelTrouble(t *testing.T) {
	for log, trouble := range map[string]bool{
		"[  0.8] mtrr: your CPUs had inconsistent fixed MTRR settings\n[ 26.6] reboot: Power down\n": false,
		"[  9.1] BUG: kernel NULL pointer dereference, address: 0000000000000008\n":                  true,
		"[  9.1] WARNING: CPU: 1 PID: 77 at fs/fuse/dev.c:300 fuse_request_end+0x1/0x2\n":            true,
		"[  1.0] quiet\n[242.0] INFO: task suite:412 blocked for more than 120 seconds.\n":           true,
		"[ 50.0] Out of memory: Killed process 512 (pagemesh)\n":                                     true,
	} {
		if err := kernelTrouble(log); (err != nil) != trouble {
			t.Errorf("%q: %v, want trouble: %t", log, err, trouble)
		}
	}
}
