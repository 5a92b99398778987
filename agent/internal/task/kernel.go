package task

import "golang.org/x/sys/unix"

// Kernel reports whether the thread is one of the kernel's, such as nfsd. Only those can ignore SIGSTOP.
func (s Status) Kernel() bool { return s.harmless&(1<<(unix.SIGSTOP-1)) != 0 }
