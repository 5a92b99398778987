package network

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// BreakOffload turns off transmit checksums on the host's link, as on the
// adapters where sending with UDP segmentation offload fails.
func (h *Host) BreakOffload() error {
	return h.Do(func() error {
		socket, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		defer unix.Close(socket)
		type ethtoolValue struct{ command, value uint32 }
		request := struct {
			device [unix.IFNAMSIZ]byte
			data   *ethtoolValue
			_      [16]byte // the rest of struct ifreq
		}{data: &ethtoolValue{command: unix.ETHTOOL_STXCSUM, value: 0}}
		copy(request.device[:], hostDevice)
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(socket), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
			return errno
		}
		return nil
	})
}
