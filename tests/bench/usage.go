package bench

import (
	"fmt"
	"maps"
	"runtime"
	"strings"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/lab"
	"github.com/pagemesh/pagemesh/tests/internal/network"
	"github.com/pagemesh/pagemesh/tests/internal/user"
)

// A usage is what some work cost.
type usage struct {
	took time.Duration
	cpu  CPU
	// server and nodes are the traffic on the links, headers included.
	server   network.Traffic
	nodes    []network.Traffic
	requests lab.Requests
}

// rate returns the MB/s at which the work moved some bytes.
func (u usage) rate(bytes int64) float64 { return float64(bytes) / mb / u.took.Seconds() }

// speedup returns how many times as fast as a baseline the work was.
func (u usage) speedup(baseline usage) float64 { return baseline.took.Seconds() / u.took.Seconds() }

// serverBytes returns what crossed the server's link, both ways.
func (u usage) serverBytes() int64 { return u.server.Sent + u.server.Received }

// perGB returns the CPU-seconds that the agents took for each GB of some bytes.
func (u usage) perGB(bytes int64) float64 { return u.cpu.Agents / (float64(bytes) / (1000 * mb)) }

// plus adds the time, the CPU time and the server's load of other work.
func (u usage) plus(other usage) usage {
	requests := lab.Requests{}
	maps.Copy(requests, u.requests)
	for procedure, count := range other.requests {
		requests[procedure] += count
	}
	server := network.Traffic{Sent: u.server.Sent + other.server.Sent, Received: u.server.Received + other.server.Received}
	return usage{took: u.took + other.took, cpu: u.cpu.plus(other.cpu, 1), server: server, requests: requests}
}

// mostSent returns the bytes that the busiest node sent.
func (u usage) mostSent() (most int64) {
	for _, n := range u.nodes {
		most = max(most, n.Sent)
	}
	return most
}

// CPU says where the cores' time went during some work, in seconds.
type CPU struct {
	Elapsed float64 `json:"elapsed"`
	// Busy and Idle are the whole machine's.
	Busy    float64 `json:"busy"`
	Idle    float64 `json:"idle"`
	Agents  float64 `json:"agents"`
	Clients float64 `json:"nfs_clients"`
	Server  float64 `json:"server"`
	// Driver is this program, which reads and checks, and the commands that it ran.
	Driver float64 `json:"driver"`
}

// plus adds a multiple of d.
func (c CPU) plus(d CPU, k float64) CPU {
	return CPU{c.Elapsed + k*d.Elapsed, c.Busy + k*d.Busy, c.Idle + k*d.Idle, c.Agents + k*d.Agents, c.Clients + k*d.Clients, c.Server + k*d.Server, c.Driver + k*d.Driver}
}

// A watcher runs some work, and returns what it cost. No agent may start or stop meanwhile.
type watcher func(work func() error) (usage, error)

// watch is the watcher for work that an ordinary user does. Work for several nodes at once must go through eachAsUser.
func (s *site) watch(work func() error) (usage, error) {
	return s.watchAsRoot(func() error { return user.Do(work) })
}

func (s *site) watchAsRoot(work func() error) (usage, error) {
	var agents, clients []int
	for _, n := range s.Nodes {
		clients = append(clients, n.ClientProcesses()...)
		if n.Agent.Supervisor != nil {
			agents = append(agents, n.Agent.Processes()...)
		}
	}
	before, err := s.counters(agents, clients)
	if err != nil {
		return usage{}, err
	}
	start := time.Now()
	if err := work(); err != nil {
		return usage{}, err
	}
	took := time.Since(start)
	u, err := s.counters(agents, clients)
	if err != nil {
		return usage{}, err
	}
	u.took, u.server, u.requests = took, u.server.Since(before.server), u.requests.Since(before.requests)
	u.cpu = u.cpu.plus(before.cpu, -1)
	u.cpu.Elapsed = took.Seconds()
	for i := range u.nodes {
		u.nodes[i] = u.nodes[i].Since(before.nodes[i])
	}
	return u, nil
}

// counters returns the usage since each counter began.
func (s *site) counters(agents, clients []int) (u usage, err error) {
	if u.server, err = s.Server.Traffic(); err != nil {
		return u, err
	}
	u.nodes = make([]network.Traffic, len(s.Nodes))
	for i, n := range s.Nodes {
		if u.nodes[i], err = n.Traffic(); err != nil {
			return u, err
		}
	}
	if u.requests, err = s.Requests(); err != nil {
		return u, err
	}
	proc, err := procfs.NewDefaultFS()
	if err != nil {
		return u, err
	}
	stat, err := proc.Stat()
	if err != nil {
		return u, err
	}
	all := stat.CPUTotal
	u.cpu = CPU{
		Busy: all.User + all.Nice + all.System + all.IRQ + all.SoftIRQ + all.Steal, Idle: all.Idle + all.Iowait,
		Agents: processSeconds(agents...), Clients: processSeconds(clients...), Server: processSeconds(s.Server.PID()), Driver: ownSeconds(),
	}
	return u, nil
}

// processSeconds adds up the processes' CPU clocks, which are finer than the ticks in /proc.
func processSeconds(pids ...int) (seconds float64) {
	for _, pid := range pids {
		const scheduled = 2
		var spent unix.Timespec
		// This is the id that clock_getcpuclockid gives. A short-lived process may be gone.
		if unix.ClockGettime(int32(^pid<<3|scheduled), &spent) == nil {
			seconds += time.Duration(spent.Nano()).Seconds()
		}
	}
	return seconds
}

func ownSeconds() (seconds float64) {
	for _, who := range []int{unix.RUSAGE_SELF, unix.RUSAGE_CHILDREN} {
		var spent unix.Rusage
		_ = unix.Getrusage(who, &spent) // fails only for a bad argument
		seconds += time.Duration(spent.Utime.Nano() + spent.Stime.Nano()).Seconds()
	}
	return seconds
}

func describeMachine() string {
	model := runtime.GOARCH
	if proc, err := procfs.NewDefaultFS(); err == nil {
		if cores, err := proc.CPUInfo(); err == nil && len(cores) > 0 && cores[0].ModelName != "" {
			model = cores[0].ModelName
		}
	}
	var names unix.Utsname
	_ = unix.Uname(&names) // fails only for a bad argument
	release, _, _ := strings.Cut(unix.ByteSliceToString(names.Release[:]), "-")
	return fmt.Sprintf("%d cores (%s), Linux %s", runtime.NumCPU(), model, release)
}
