// Package worker is the process that does everything but own the mounts. It
// wires the parts together, and answers the supervisor.
package worker

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/catalog"
	"github.com/pagemesh/pagemesh/agent/internal/control"
	"github.com/pagemesh/pagemesh/agent/internal/discard"
	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/keeper"
	"github.com/pagemesh/pagemesh/agent/internal/link"
	"github.com/pagemesh/pagemesh/agent/internal/logs"
	"github.com/pagemesh/pagemesh/agent/internal/mesh"
	"github.com/pagemesh/pagemesh/agent/internal/meter"
	"github.com/pagemesh/pagemesh/agent/internal/metrics"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/agent/internal/pages"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
	"github.com/pagemesh/pagemesh/bpf"
	"github.com/pagemesh/pagemesh/internal/settings"
)

// drainTimeout bounds a handover's wait for calls that must not be repeated.
const drainTimeout = 10 * time.Second

type worker struct {
	log        *slog.Logger
	logs       logs.Switch
	meter      meter.Meter
	supervisor *link.Conn
	// heard ends when the supervisor falls silent, and is replaced when it answers again.
	heard atomic.Pointer[context.Context]
	// supervisorPID is noted at the start: an orphan's parent is another process.
	supervisorPID int
	limits        limits
	descriptors   *origin.Budget
	// answering is held while one of the supervisor's messages is carried out.
	answering sync.Mutex
	// leftovers are the descriptors that the last worker left, and nothing has claimed yet.
	leftovers map[int]bool

	// These are set by configure.
	config     link.Configure
	settings   link.Settings
	lock       int
	control    net.Listener
	metrics    net.Listener // nil if there are none
	probes     *bpf.Probes  // nil if they cannot be attached
	probesNote atomic.Pointer[string]
	pump       *discard.Pump // nil without probes
	outbox     *discard.Outbox
	store      *cache.Store
	holder     *pages.Holder
	fetcher    *pages.Fetcher
	mesh       *mesh.Mesh
	catalog    *catalog.Catalog
	backlog    backlog
	disks      []*pages.Disk
	// probesInherited says that the probes are the last worker's, and so know of its pages.
	probesInherited bool

	// member ends when this node leaves the cluster.
	member context.Context
	leave  context.CancelFunc
	// joining is held while the mesh connects or disconnects.
	joining sync.Mutex

	// tuning guards config.Tuned, and is held while settings change.
	tuning sync.Mutex
	// values are the settings in force. configure stores the first.
	values    atomic.Pointer[settings.Values]
	readAhead atomic.Int64
	policies  atomic.Pointer[policy.Table]
	// users has a lock for each user other than root, which is held while a request of theirs calls other nodes.
	users control.UserLocks

	waiting atomic.Pointer[[]control.Waiting]

	ready   atomic.Bool // it serves
	mounted sync.WaitGroup
	mu      sync.Mutex // guards mounts
	mounts  map[link.MountID]*served
}

// Run is the worker's process. It returns once it has left the cluster and its mounts are gone.
func Run() error {
	w := &worker{descriptors: origin.NewBudget(), supervisorPID: os.Getppid(), mounts: map[link.MountID]*served{}, lock: -1}
	w.log = w.logs.Logger(os.Stderr)
	// First the link, so that the supervisor can follow this process; the keeper would hide its end.
	var err error
	if w.supervisor, err = link.Dial(link.RendezvousFD); err != nil {
		return err
	}
	// Until there is a keeper, a kill would lose the last worker's descriptors.
	err = keeper.Keep(link.KeeperFD, func(err error) {
		if err != nil {
			w.log.Error("the keeper has died; locks will not survive this worker", "error", err, "cure", "pagemesh restart")
		}
	})
	if err != nil {
		return err
	}
	if w.leftovers, w.limits, err = prepareProcess(w.log); err != nil {
		return err
	}
	w.member, w.leave = context.WithCancel(context.Background())
	w.watchSupervisor()
	if err := w.supervisor.Serve(w.answerSupervisor); err != nil {
		return err
	}

	w.answering.Lock()
	switch {
	case w.ready.Load():
	case len(w.allMounts()) == 0:
		return nil // the supervisor has reported why
	default:
		w.serve() // it has died before it could say so
	}
	if w.member.Err() == nil {
		w.log.Error("the supervisor has died; uncovering the origins, and serving the programs inside until they leave")
		w.uncover()
		w.stop()
	}
	w.linger()
	return nil
}

func (w *worker) answerSupervisor(m link.Message, files []int) (reply link.Message, err error) {
	if m.Ping {
		w.status() // which takes most of the locks that could be stuck
		return reply, nil
	}
	w.answering.Lock()
	defer w.answering.Unlock()
	switch {
	case m.Configure != nil && len(files) == 2 && w.mesh == nil:
		reply.Probes, err = w.configure(*m.Configure, files[0], files[1])
	case m.Attach != nil && len(files) == 4 && w.mesh != nil:
		err = w.attach(*m.Attach, files)
	case m.Serve && w.mesh != nil && !w.ready.Load():
		w.serve()
	case m.Waiting != nil:
		w.waiting.Store(m.Waiting)
	case m.HandOver:
		err = w.handOver()
	case m.Stop && w.ready.Load():
		w.stop()
	default:
		link.CloseAll(files)
		err = errors.New("the worker does not understand the supervisor; stop and start the agent")
	}
	return reply, err
}

func (w *worker) configure(c link.Configure, lock, socket int) (*bpf.Legacy, error) {
	w.config, w.lock = c, lock
	w.waiting.Store(&c.Waiting)
	w.logs.Level.Set(c.Plan.LogLevel)
	w.logs.JSON.Store(c.Plan.LogJSON)
	if err := link.Decoder.Unmarshal(c.Plan.Settings, &w.settings); err != nil {
		return nil, fmt.Errorf("read the settings: %w", err)
	}
	values, err := settings.Resolve(w.settings.Choices, c.Tuned)
	if err != nil {
		return nil, err
	}
	for _, doubt := range w.settings.Doubts {
		w.log.Warn("a setting may be meant otherwise", "setting", doubt)
	}
	if err := w.loadPolicies(); err != nil {
		return nil, err
	}
	if err := w.listenForMetrics(); err != nil && !c.Force {
		return nil, err
	} else if err != nil {
		w.log.Error("serving without metrics, until pagemesh restart", "error", err)
	}
	file := os.NewFile(uintptr(socket), string(control.WorkerSocket))
	defer file.Close()
	if w.control, err = net.FileListener(file); err != nil {
		return nil, err
	}

	if t := fusedev.ReadTimeouts(); t.Limit() > 0 {
		w.log.Warn("the kernel limits FUSE requests, so calls that wait long for the server or a lock will fail", "after", t.Patience(), "cure", fusedev.TimeoutCure)
	}
	legacy := w.attachProbes()
	w.outbox = discard.NewOutbox(w.settings.Discards)
	w.mesh = mesh.New(w.limits.listings, &w.meter, w.log)
	if err := w.openDisks(); err != nil && !c.Force {
		return nil, err
	} else if err != nil {
		w.log.Error("serving without the disk tier, until pagemesh restart", "error", err)
	}
	w.makePages()
	w.catalog = catalog.New(mesh.NewTrees(w.mesh), w.export)
	w.mesh.Offer(mesh.Metadata, w.catalog.Serve)
	w.apply(values)
	if err := w.connect(); err != nil && !c.Force {
		return nil, err
	} else if err != nil {
		w.log.Error("serving alone, and trying on", "error", err)
		go w.keepConnecting()
	}
	return legacy, nil
}

func (w *worker) listenForMetrics() (err error) {
	if w.settings.Metrics == "" {
		return nil
	}
	if w.metrics, err = net.Listen("tcp", w.settings.Metrics); err != nil {
		return fmt.Errorf("cannot serve the metrics: %w; free the port, or choose another with --metrics", err)
	}
	return nil
}

// serve starts all that runs for as long as the worker does.
func (w *worker) serve() {
	w.ready.Store(true)
	// Closing may wait for the server.
	go func(leftovers map[int]bool) {
		for fd := range leftovers {
			w.loadSums(fd)
		}
		for fd := range leftovers {
			_ = unix.Close(fd)
		}
	}(w.leftovers)
	w.leftovers = nil
	for _, m := range w.allMounts() {
		w.start(m)
	}
	go w.followProbes()
	go w.catalog.Run(w.member)
	w.startPages()
	go control.Serve(w.control, w.answer)
	if w.metrics != nil {
		go metrics.Serve(w.metrics, w.status, w.log)
	}
}

// handOver returns only if it fails.
func (w *worker) handOver() error {
	for _, d := range w.disks {
		if err := d.Drain(); err != nil {
			return err
		}
	}
	ctx, cancel := context.WithTimeout(context.Background(), drainTimeout)
	defer cancel()
	defer w.saveSums()()
	mounts := w.allMounts()
	defer func() {
		for _, m := range mounts {
			m.conn.Resume()
		}
	}()
	for _, m := range mounts {
		if m.conn.Drain(ctx) != nil {
			return fmt.Errorf("a call in %q has waited %v for the server, and cannot be handed over; try again when it answers", m.Spec.At, drainTimeout)
		}
	}
	select {
	case <-w.supervisor.Closed():
		return link.ErrClosed // nobody would start the next worker
	default:
	}
	for _, m := range mounts {
		m.conn.Freeze()
	}
	// Not os.Exit: the race detector's would wait for a second. The node does not
	// leave the cluster, because it is back at once.
	unix.Exit(0)
	return nil
}

// stop frees all that the next agent needs.
func (w *worker) stop() {
	_ = w.control.Close()
	if w.metrics != nil {
		_ = w.metrics.Close()
	}
	w.disconnect()
	for _, d := range w.disks {
		d.Stop()
	}
	_ = unix.Flock(w.lock, unix.LOCK_UN) // cannot fail on an open descriptor
}

// linger waits for the last program to leave. There is no supervisor any more, so SIGTERM is ours.
func (w *worker) linger() {
	ctx, done := signal.NotifyContext(context.Background(), unix.SIGTERM)
	go func() {
		w.mounted.Wait()
		done()
	}()
	<-ctx.Done()
}
