package network

import (
	"fmt"
	"runtime"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// A namespace has no name: it lasts only as long as its descriptor and its processes.
type namespace struct {
	fd    netns.NsHandle
	links *netlink.Handle
}

// onSpareThread runs f on a thread that may change its namespace, and changes it back.
func onSpareThread(f func() error) error {
	result := make(chan error)
	go func() {
		runtime.LockOSThread()
		home, err := netns.Get()
		if err != nil {
			result <- err
			return
		}
		defer home.Close()
		err = f()
		// Ending the thread instead would kill children that asked for a parent-death signal.
		if netns.Set(home) == nil {
			runtime.UnlockOSThread()
		}
		result <- err
	}()
	return <-result
}

func newNamespace() (*namespace, error) {
	ns := &namespace{}
	err := onSpareThread(func() (err error) {
		if ns.fd, err = netns.New(); err != nil {
			return err
		}
		if ns.links, err = netlink.NewHandle(unix.NETLINK_ROUTE); err != nil {
			ns.fd.Close()
		}
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("create a network namespace: %w", err)
	}
	return ns, nil
}

// Do runs f in the namespace. The sockets, processes and NFS mounts that f itself makes stay there.
func (ns *namespace) Do(f func() error) error {
	return onSpareThread(func() error {
		if err := netns.Set(ns.fd); err != nil {
			return err
		}
		return f()
	})
}

// Holds tells whether a process is in the namespace.
func (ns *namespace) Holds(pid int) bool {
	other, err := netns.GetFromPid(pid)
	if err != nil {
		return false
	}
	defer other.Close()
	return ns.fd.Equal(other)
}

func (ns *namespace) up(name string) (netlink.Link, error) {
	link, err := ns.links.LinkByName(name)
	if err != nil {
		return nil, err
	}
	return link, ns.links.LinkSetUp(link)
}

func (ns *namespace) close() {
	ns.links.Close()
	ns.fd.Close()
}
