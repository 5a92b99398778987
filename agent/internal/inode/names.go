package inode

import (
	"iter"
	"path"
	"slices"
)

const (
	// maxNames is how many names of one file are remembered.
	maxNames = 8
	// maxDepth ends a walk up parents that renames on other clients have made circular.
	maxDepth = 4096
)

// Name is a name in a directory. The zero Name is that of a file which has none.
type Name struct {
	Parent ID
	Base   string
}

// nameList is an inode's names, the latest first. They are hints: whatever is found there is checked.
// A list does not change, so it is read without a lock.
type nameList struct {
	Name
	older *nameList
}

// Child returns a name in a directory.
func (n *Inode) Child(base string) Name { return Name{n.ID, base} }

// Name returns the latest of the inode's. The root's has no Base.
func (n *Inode) Name() Name {
	switch names := n.names.Load(); {
	case names != nil:
		return names.Name
	case n.ID == RootID:
		return Name{Parent: RootID}
	}
	return Name{}
}

// Names yields the names under which the inode has been seen, the latest first.
func (n *Inode) Names() iter.Seq[Name] {
	return func(yield func(Name) bool) {
		for names := n.names.Load(); names != nil && yield(names.Name); {
			names = names.older
		}
	}
}

func (n *Inode) hasName(name Name) bool {
	for each := range n.Names() {
		if each == name {
			return true
		}
	}
	return false
}

// parent returns the directory in which an inode was last seen, or nil.
func (n *Inode) parent() *Inode {
	if names := n.names.Load(); names != nil {
		if parent := n.table().Get(names.Parent); parent != nil && parent.IsDir() {
			return parent
		}
	}
	return nil
}

// ancestors yields the directories above an inode, its own first.
func (n *Inode) ancestors() iter.Seq[*Inode] {
	return func(yield func(*Inode) bool) {
		for dir, depth := n.parent(), 0; dir != nil && depth < maxDepth && yield(dir); depth++ {
			dir = dir.parent()
		}
	}
}

// PathOf returns the path of a name below the mount point, if that is known.
func (t *Table) PathOf(name Name) (string, bool) {
	bases := append(make([]string, 0, 16), name.Base)
	for name.Parent != RootID {
		parent := t.Get(name.Parent)
		if parent == nil || len(bases) > maxDepth {
			return "", false
		}
		name = parent.Name()
		bases = append(bases, name.Base)
	}
	slices.Reverse(bases)
	return path.Join(bases...), true
}

// Path returns where an inode was last seen. If that is unknown, it gives the mount point.
func (n *Inode) Path() (_ string, known bool) {
	below, known := n.table().PathOf(n.Name())
	return path.Join(n.table().At, below), known
}

// Move follows a rename. The kernel's entry takes its timeout along. n may be nil.
func (n *Inode) Move(from, to Name) {
	if n == nil {
		return
	}
	n.mu.Lock()
	n.addName(to, from)
	expires := n.entryExpires
	n.mu.Unlock()
	if dir := n.parent(); dir != nil && from.Parent != to.Parent {
		dir.mu.Lock()
		defer dir.mu.Unlock()
		dir.dir.noteEntry(n.ID, expires)
	}
}

// addName makes a name the inode's latest, in place of another. The caller holds mu.
func (n *Inode) addName(name, replaced Name) {
	if n.Stale() || n.ref == 0 || n.Name() == name {
		return
	}
	names := &nameList{Name: name}
	last, count := names, 1
	for old := range n.Names() {
		if old != name && old != replaced && count < maxNames && !n.IsDir() {
			last.older = &nameList{Name: old}
			last, count = last.older, count+1
		}
	}
	n.unindexNames()
	n.setNames(names)
	n.indexNames()
}

// setNames needs mu held.
func (n *Inode) setNames(names *nameList) {
	n.names.Store(names)
	n.policy.Store(nil)
	if n.IsDir() {
		n.table().moves.Add(1)
	}
	n.save()
}

// indexName lets a directory, or a file that is open, be found by one of its names. The caller holds mu.
func (n *Inode) indexName(name Name) {
	if (n.IsDir() || n.opens != nil) && n.table().Named(name) != n {
		n.table().byName.Store(name, n)
	}
}

// indexNames needs mu held.
func (n *Inode) indexNames() {
	for name := range n.Names() {
		n.indexName(name)
	}
}

// unindexNames needs mu held.
func (n *Inode) unindexNames() {
	for name := range n.Names() {
		remove(n.table().byName, name, n)
	}
}

// Announce follows a change to a file or directory, and ends the other nodes' leases on what was said of it.
func (n *Inode) Announce() {
	t := n.table()
	if n.IsDir() {
		t.Changed(t.Export, n.File())
	}
	// Its attributes are in the listing above it.
	for name := range n.Names() {
		if parent := t.Get(name.Parent); parent != nil {
			t.Changed(t.Export, parent.File())
		}
	}
}
