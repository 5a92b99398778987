package worker

import (
	"context"
	"errors"
	"io/fs"
	"path"
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/disk"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
)

// search finds files by their inode numbers, in the trees that rules keep on disk.
type search struct {
	as     disk.Claim
	wanted func(inode uint64) bool
	// entries is how many more may be read.
	entries    int
	found      map[disk.Found]disk.Claim
	incomplete bool
}

func (w namespace) Search(ctx context.Context, as disk.Claim, entries int, wanted func(uint64) bool) (map[disk.Found]disk.Claim, bool, error) {
	mounts := w.allMounts()
	if len(mounts) < len(w.config.Plan.Mounts) {
		return nil, false, errNoMount
	}
	s := search{as: as, wanted: wanted, entries: entries, found: map[disk.Found]disk.Claim{}}
	for _, rule := range w.policies.Load().Rules {
		if rule.Priority == nil || *rule.Priority != policy.Pin && *rule.Priority != policy.High {
			continue
		}
		for _, m := range mounts {
			if err := s.walk(ctx, m, rule); err != nil {
				return nil, false, err
			}
		}
	}
	return s.found, !s.incomplete, nil
}

// walk reads what a rule may cover of a mount.
func (s *search) walk(ctx context.Context, m *served, rule policy.Rule) error {
	top := rule.Base()
	if policy.Within(m.Spec.At, top) {
		top = m.Spec.At
	}
	if !policy.Within(top, m.Spec.At) || !rule.Reaches(top) {
		return nil
	}
	for dirs := []string{top}; len(dirs) > 0; dirs = dirs[1:] {
		entries, err := s.list(ctx, m, dirs[0])
		for ; err == nil && len(entries) > 0; entries = entries[1:] {
			e, name := entries[0], path.Join(dirs[0], entries[0].Name)
			if e.Name == "." || e.Name == ".." || !rule.Reaches(name) {
				continue
			}
			kind := e.Mode & unix.S_IFMT // 0 from a server that does not say
			if kind == unix.S_IFDIR || kind == 0 {
				dirs = append(dirs, name)
			}
			if kind != unix.S_IFDIR && s.wanted(e.Ino) {
				err = s.look(ctx, m, name)
			}
		}
		if errors.Is(err, fs.ErrPermission) {
			s.incomplete = true
		} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

func (s *search) look(ctx context.Context, m *served, name string) error {
	claim := disk.Claim{Path: name, User: s.as.User}
	file, err := namespace{m.worker}.Look(ctx, claim)
	if err == nil {
		s.found[file] = claim
	} else if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// list returns a directory's entries, as far as the search may read.
func (s *search) list(ctx context.Context, m *served, name string) ([]fuse.DirEntry, error) {
	var all []fuse.DirEntry
	if room := s.entries; room > 0 {
		if err := m.inDirectory(ctx, s.as, strings.TrimPrefix(name[len(m.Spec.At):], "/"), func(dir origin.FD) error {
			listing, err := dir.Reopen(unix.O_RDONLY | unix.O_DIRECTORY)
			if err != nil {
				return err
			}
			defer listing.Close()
			for space := make([]byte, 64<<10); len(all) < room; {
				some, err := listing.Entries(space)
				all = append(all, some...)
				if len(some) == 0 {
					return err
				}
			}
			return nil
		}); err != nil {
			s.entries--
			return nil, err
		}
	}
	s.entries -= len(all)
	s.incomplete = s.incomplete || s.entries <= 0
	return all, nil
}
