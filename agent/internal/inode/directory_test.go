package inode_test

import (
	"fmt"
	"os"
	"sync"
	"testing"

	"github.com/pagemesh/pagemesh/agent/internal/inode"
	"github.com/pagemesh/pagemesh/agent/internal/inode/inodetest"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// directories makes and looks up d/0, d/1 and so on, but opens none of them.
func directories(m *inodetest.Mount, count int) (all []*inode.Inode) {
	for i := range count {
		m.Write(fmt.Sprintf("d/%d/f", i), "")
		all = append(all, m.Lookup(fmt.Sprint("d/", i)))
	}
	return all
}

// list returns the error of a user's stat in a directory, whose descriptor must be the right one.
func list(m *inodetest.Mount, dir *inode.Inode, who *origin.Cred) error {
	return m.As(who, func(t *origin.Thread) error {
		return dir.InDirectory(t, func(fd origin.FD) error {
			a, err := fd.Stat(".", origin.Cached)
			if err == nil && a.Ino != dir.Ino {
				return fmt.Errorf("directory %d has the descriptor of %d", dir.Ino, a.Ino)
			}
			return err
		})
	})
}

func TestDirectoriesKeepABoundedNumberOfDescriptors(t *testing.T) {
	m := withFiles(t)
	all := directories(m, 12)
	for i, dir := range all {
		m.Must(list(m, dir, alice))
		m.Want("the number of descriptors", len(m.Descriptors("d")), min(i+2, m.MaxDirectories))
	}
	m.CloseDirectories()
	m.Want("the number after a shortage", len(m.Descriptors("d")), m.MaxDirectories/2)
	for _, dir := range append(all, m.Lookup("d")) {
		m.Forget(dir.ID, 100)
	}
	m.Want("the number once all are forgotten", len(m.Descriptors("d")), 0)
}

func TestAForgottenDirectoryLeavesItsSlotToTheNext(t *testing.T) {
	m := withFiles(t)
	all := directories(m, 12)
	m.Must(list(m, all[0], alice))
	for _, dir := range all[1:] {
		m.Must(list(m, dir, alice))
		m.Forget(dir.ID, 1)
		m.Want("the descriptors of the idle directory", len(m.Descriptors("d/0")), 1)
	}
}

func TestADescriptorOutlastsItsEviction(t *testing.T) {
	m := withFiles(t)
	all := directories(m, 6)
	var users sync.WaitGroup
	for user := range 4 {
		users.Go(func() {
			for i := range 200 {
				if err := list(m, all[(user+i)%len(all)], alice); err != nil {
					t.Error(err)
					return
				}
				if i%50 == user {
					m.CloseDirectories()
				}
			}
		})
	}
	users.Wait()
	if open := m.Descriptors("d"); len(open) > m.MaxDirectories {
		t.Errorf("descriptors %v are open", open)
	}
}

func TestAUserMayStandBelowAClosedDirectory(t *testing.T) {
	m := withFiles(t, "closed/inside/f")
	inside := m.Lookup("closed/inside")
	m.Must(os.Chmod(m.Origin("closed"), 0o700))
	m.Want("the error inside", list(m, inside, alice), nil)
	m.Want("the error in the closed one", list(m, m.Lookup("closed"), alice), os.ErrPermission)
}
