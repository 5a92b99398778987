package inode

import (
	"path"

	"github.com/pagemesh/pagemesh/agent/internal/policy"
)

// resolved is the policy of a path. It does not change, and the inodes below a directory share it if they can.
type resolved struct {
	mode     policy.Mode
	priority policy.Priority
	// uniform says that all below the path has this policy too.
	uniform bool
	// It holds for this table, and while no directory has moved.
	table *policy.Table
	moves uint64
}

// resolve returns the inode's policy. That is worked out once, and again after a change to the rules or to its path.
func (n *Inode) resolve() *resolved {
	t := n.table()
	table, moves := t.Policies.Load(), t.moves.Load()
	if r := n.policy.Load(); r != nil && r.table == table && (r.moves == moves || table.Uniform()) {
		return r
	}
	names, name := n.names.Load(), n.Name()
	var r *resolved
	if parent := n.parent(); parent != nil && !n.IsDir() {
		r = parent.resolveChild(name.Base)
	} else {
		r = t.decide(name)
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.names.Load() == names {
		n.policy.Store(r)
	}
	return r
}

func (n *Inode) resolveChild(base string) *resolved {
	if r := n.resolve(); r.uniform {
		return r
	}
	return n.table().decide(n.Child(base))
}

func (t *Table) decide(name Name) *resolved {
	r := &resolved{table: t.Policies.Load(), moves: t.moves.Load()}
	below, known := "", name.Parent != 0
	if !r.table.Uniform() {
		below, known = t.PathOf(name)
	}
	full := path.Join(t.At, below)
	verdict := r.table.Decide(full, t.Standard)
	r.priority = verdict.Priority
	if known { // what has no name is nobody else's to see, and stays close-to-open
		r.mode, r.uniform = verdict.Mode, r.table.UniformBelow(full)
	}
	return r
}

// RuledMode returns the mode of the name by which the inode was last seen.
func (n *Inode) RuledMode() Mode { return Mode{Mode: n.resolve().mode} }

// ModeOf returns the mode of a name in a directory.
func (n *Inode) ModeOf(base string) Mode { return Mode{Mode: n.resolveChild(base).mode} }

// Mode returns the inode's. A change applies at once, to open files too.
func (n *Inode) Mode() Mode {
	m := n.RuledMode()
	if m.Kind != policy.Strict && m.Kind != policy.Immutable && n.Opens().Strict() {
		return Mode{policy.Mode{Kind: policy.Strict}, true}
	}
	return m
}

// MayChange returns an error if the mode of a directory, or of a name in it, forbids a change to that name.
func (n *Inode) MayChange(base string) error {
	if err := n.ModeOf(base).MayChange(); err != nil {
		return err
	}
	return n.RuledMode().MayChange()
}
