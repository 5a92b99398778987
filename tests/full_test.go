package tests

import (
	"errors"
	"os"
	"testing"

	"golang.org/x/sys/unix"
)

// The kernel's NFS client fails a write only later. Here the origin, a full tmpfs, fails it at once.
func TestOnlyTheWriterHearsThatItsMappingFoundNoSpace(t *testing.T) {
	const size = 1 << 20
	n := newCluster(t, 1).Nodes[0]
	must(t, errors.Join(os.Mkdir(n.Plain("full"), 0o755), unix.Mount("full", n.Plain("full"), "tmpfs", 0, "size=64k")))
	t.Cleanup(func() { must(t, unix.Unmount(n.Plain("full"), unix.MNT_DETACH)) })
	must(t, errors.Join(os.WriteFile(n.Plain("full/file"), nil, 0o644), os.Truncate(n.Plain("full/file"), size)))
	zeros := open(t, "/dev/zero", os.O_RDONLY)
	reader, writer := open(t, n.Mesh("full/file"), os.O_RDONLY), open(t, n.Mesh("full/file"), os.O_RDWR)
	mapping, err := unix.Mmap(int(writer.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	must(t, err)
	_, err = zeros.Read(mapping)
	must(t, errors.Join(err, unix.Munmap(mapping)))
	_, err = reader.Read(make([]byte, 1))
	must(t, errors.Join(err, reader.Close(), fails("the writer's close", writer.Close(), unix.ENOSPC)))
}
