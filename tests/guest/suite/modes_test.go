//go:build guest

package suite_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/guestlab"
)

// setMode gives the scene a mode on all nodes that run an agent.
func (s *scene) setMode(mode string) {
	s.Helper()
	if agent := s.cluster[0].Agent; agent != nil {
		// On a busy machine a node can be taken for silent.
		s.eventually(func() error { return agent.Run("policy", "set", "--cluster", s.a(""), mode) })
	}
}

// One node's own calls must go as on NFS, whatever it may cache of them.
func TestRandomCallsAgreeInEveryMode(t *testing.T) {
	heavy(t, oldV42, newV3)
	for _, mode := range []string{"strict", "lease:1h"} {
		t.Run(mode, func(t *testing.T) {
			placed.Store(t, true)
			randomCalls(t, 1, func(s *scene) { s.setMode(mode) })
		})
	}
}

func TestSharedAnswersObeyACLs(t *testing.T) {
	needAgents(t)
	heavy(t, oldV42, newV3)
	play(t, covered, func(s *scene) {
		s.must(os.Mkdir(s.server("barred"), 0o755))
		for name, mode := range map[string]uint32{"granted": 0o600, "denied": 0o644, "public": 0o644, "barred/file": 0o644} {
			s.place(name, secret, alice, mode)
		}
		s.shell(s.server(""), fmt.Sprintf("setfacl -m u:%d:r granted; setfacl -m u:%[1]d:- denied barred", bob.UID))
		s.setMode("immutable")
		for _, node := range s.cluster {
			// After two users the answers are vetted, and a third may get them unasked.
			for _, user := range []guestlab.User{alice, carol, bob, root} {
				user.Do(func() {
					for name, may := range map[string]bool{
						"public": true, "granted": user.UID == alice.UID || user.UID == bob.UID, "denied": user.UID != bob.UID, "barred/file": user.UID != bob.UID,
					} {
						if path := s.on(node, name); may {
							s.expect(path, secret)
						} else {
							s.refused(fmt.Sprint(user.UID, " opens ", path), readable(path), unix.EACCES)
							s.refused(fmt.Sprint(user.UID, " asks for ", path), unix.Access(path, unix.R_OK), unix.EACCES)
						}
					}
				})
			}
		}
	})
}

// promise is one mode's history: how a generation is written, and what a node must then see.
type promise struct {
	mode  string
	write func(s *scene, r *register, random *rand.Rand) error
	read  func(s *scene, r *register, node *guestlab.Node) error
}

const shortTerm = 1500 * time.Millisecond

// within checks an open and a stat against the generations that were closed an age ago.
func within(age time.Duration) func(*scene, *register, *guestlab.Node) error {
	return func(s *scene, r *register, node *guestlab.Node) error {
		path, oldest := s.on(node, r.name()), r.closedBefore(age)
		var st unix.Stat_t
		if err := unix.Stat(path, &st); err != nil {
			return err
		} else if st.Size < int64(sizeAt(oldest)) {
			return fmt.Errorf("%w: stat gives %s %d bytes after generation %d", errBrokenPromise, path, st.Size, oldest)
		}
		data, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		return r.check(path, data, oldest, r.begun.Load())
	}
}

func writeAnywhere(s *scene, r *register, random *rand.Rand) error {
	return r.write(s.on(pick(random, outsider, outsider, s.cluster[0], s.cluster[1]), r.name()))
}

// strictPromise neither closes what it writes nor opens anew what it reads.
func strictPromise(s *scene, r *register) promise {
	writers, readers := []*os.File{}, map[*guestlab.Node]*os.File{}
	for _, node := range s.cluster {
		readers[node] = s.open(s.on(node, r.name()), os.O_RDONLY)
	}
	writers = append(writers, s.open(s.a(r.name()), os.O_WRONLY), s.open(s.server(r.name()), os.O_WRONLY))
	return promise{"strict", func(_ *scene, r *register, random *rand.Rand) error {
		generation := r.begun.Add(1)
		_, err := pick(random, writers...).WriteAt(r.contents(generation), 0)
		r.done(generation)
		return err
	}, func(s *scene, r *register, node *guestlab.Node) error {
		oldest, data := r.closed.Load(), make([]byte, sizeAt(255))
		n, err := unix.Pread(fd(readers[node]), data, 0)
		if err != nil {
			return err
		}
		return r.check(s.on(node, r.name()), data[:n], oldest, r.begun.Load())
	}}
}

// immutablePromise rewrites the file behind the nodes' backs, and refreshes it after every other generation.
func immutablePromise() promise {
	var refreshed atomic.Uint32
	return promise{"immutable", func(s *scene, r *register, _ *rand.Rand) error {
		if err := r.write(s.outsider(r.name())); err != nil || r.closed.Load()%2 == 1 {
			return err
		}
		// A node whose worker is being replaced may miss one.
		s.eventually(func() error { return s.cluster[0].Agent.Run("refresh", s.a(r.name())) })
		refreshed.Store(r.closed.Load())
		return nil
	}, func(s *scene, r *register, node *guestlab.Node) error {
		oldest := refreshed.Load()
		data, err := os.ReadFile(s.on(node, r.name()))
		if errors.Is(err, unix.ESTALE) && r.begun.Load() > oldest {
			return nil
		} else if err != nil {
			return err
		}
		return r.check(s.on(node, r.name()), data, oldest, r.begun.Load())
	}}
}

// TestHistoryOfEachMode runs on mounts whose own caches would hide a change for
// minutes, and kills and freezes workers meanwhile.
func TestHistoryOfEachMode(t *testing.T) {
	needAgents(t)
	heavy(t, oldV42, newV3)
	var cluster guestlab.Cluster
	for host := range guestlab.Host(3) {
		node, err := guestlab.Mount(host+1, nfs(), "actimeo=600")
		cluster = append(cluster, closeAfter(t, guestlab.Cluster{node}, err)...)
	}
	play(t, cluster, func(s *scene) {
		registers := []*register{{id: 0}, {id: 1}, {id: 2}, {id: 3}, {id: 4}}
		for _, r := range registers {
			s.place(r.name(), r.contents(0), alice, 0o644)
		}
		s.cover(guestlab.Product)
		s.setMode("strict")
		keep(s, strictPromise(s, registers[0]), registers[0])
		keep(s, promise{"close-to-open", writeAnywhere, func(s *scene, r *register, node *guestlab.Node) error { return r.read(s.on(node, r.name())) }}, registers[1])
		keep(s, promise{"lease:" + shortTerm.String(), writeAnywhere, within(shortTerm)}, registers[2])
		keep(s, immutablePromise(), registers[3])

		// Under a long lease, only the announcement can make a change show.
		r := registers[4]
		s.setMode("lease:1h")
		for i := range 6 {
			s.must(r.write(s.on(cluster[i%3], r.name())))
			s.must(within(0)(s, r, cluster[i%3]))
			for _, node := range cluster {
				s.eventually(func() error { return within(0)(s, r, node) })
			}
		}
		// And once the directory is calm again, so that all take it from the catalog.
		time.Sleep(2500 * time.Millisecond)
		for _, node := range cluster {
			s.must(within(0)(s, r, node))
		}
		s.must(errors.Join(r.write(s.a(r.name())), r.write(s.a(r.name())), r.write(s.a(r.name()))))
		time.Sleep(2500 * time.Millisecond)
		for _, node := range cluster {
			s.eventually(func() error { return within(0)(s, r, node) })
		}
	})
}

// keep has one writer and a reader on each node hold a promise, while the last node's worker is killed and the second's frozen.
func keep(s *scene, p promise, r *register) {
	s.setMode(p.mode)
	var (
		stop    atomic.Bool
		reads   atomic.Int64
		readers []<-chan error
	)
	for i, node := range s.cluster {
		random := rand.New(rand.NewPCG(seed(), uint64(i)))
		readers = append(readers, start(func() (err error) {
			for ; err == nil && !stop.Load(); reads.Add(1) {
				if err = p.read(s, r, node); err == nil && random.IntN(4) == 0 {
					if err = dropPages(s.on(node, r.name()), random.IntN(block), random.IntN(block)); p.mode == "immutable" && errors.Is(err, unix.ESTALE) {
						err = nil
					}
				}
				time.Sleep(time.Duration(random.Int64N(int64(200 * time.Millisecond))))
			}
			return err
		}))
	}
	random := rand.New(rand.NewPCG(seed(), 9))
	for generation := range 8 {
		s.must(p.write(s, r, random))
		switch generation {
		case 2:
			s.signal(s.status(s.cluster[2]).PID, syscall.SIGKILL)
		case 4:
			frozen := s.status(s.cluster[1]).PID
			s.signal(frozen, syscall.SIGSTOP)
			time.Sleep(shortTerm)
			s.signal(frozen, syscall.SIGCONT)
		default:
			time.Sleep(pick(random, 0, guestlab.Settle, shortTerm+guestlab.Settle))
		}
	}
	stop.Store(true)
	if err := s.finishAll(readers); err != nil {
		s.Fatalf("%s, seed %d: %v", p.mode, seed(), err)
	}
	s.Logf("%s: %d reads", p.mode, reads.Load())
}

func (s *scene) signal(pid int, signal syscall.Signal) {
	root.Do(func() { s.must(syscall.Kill(pid, signal)) })
}
