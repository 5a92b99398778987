package command

import (
	"time"

	"github.com/spf13/pflag"

	"github.com/pagemesh/pagemesh/internal/profile"
	"github.com/pagemesh/pagemesh/internal/settings"
)

// PackagedConfig is where the packages put the config.
const PackagedConfig = "/etc/pagemesh/pagemesh.toml"

const aboutNodes = `

With --nodes it happens on those members, and not here unless this node is among them.
That needs root. It is done as --user, or else as root, whom the server may squash.`

// The commands. Restart, Mount and Unmount go to the supervisor, whose socket is root's alone.
// The rights of Warm and Evict are those of their requests to this node's disk tier; for other nodes, see Job.
var (
	Keygen = add(Entry{
		Name: "keygen", Args: "FILE", Group: "Run",
		Short: "Make a cluster key",
		Long: `Write a new cluster key to FILE, which must not exist. Copy it to every node, and
keep it root's alone: whoever holds it can read all that the nodes have cached.`,
		Example: "  pagemesh keygen /etc/pagemesh/key",
	})
	Agent = add(Entry{
		Name: "agent", Usage: "--key-file FILE --mount ORIGIN[,at=DIR][,export=ID][,consistency=MODE]...", Group: "Run",
		Short: "Cover NFS mounts, and share their pages with the other nodes",
		Long: `Run the agent in the foreground, as root. It covers each ORIGIN in place, or shows
it at another directory. On SIGTERM it leaves the cluster, and the origins show again.

Each flag is also a key of the config file, with mounts as [[mount]] tables. Flags win.
MODE is strict, close-to-open (the default), lease:DURATION or immutable: see pagemesh policy.
Those marked as live can be changed later, and are explained, by pagemesh tune.`,
		Example: `  pagemesh agent --key-file /etc/pagemesh/key --mount /home --join 'node[001-004]'
  pagemesh agent --key-file key --mount /mnt/nfs,at=/data,export=data --listen 10.0.0.7
  pagemesh agent --config ` + PackagedConfig,
	})
	Restart = add(Entry{
		Name: "restart", Group: "Run",
		Short: "Hand over to the binary and config that are on disk",
		Long: `Replace the agent's worker with one of the binary, config and key file that are on
disk now. Running programs notice nothing. If any of them is bad, the old worker
goes on. SIGHUP to the agent does the same. It needs root.`,
		Example: "  install bin/pagemesh /usr/local/bin/ && pagemesh restart",
		RunDir:  true,
	})
	Mount = add(Entry{
		Name: "mount", Args: "ORIGIN", Usage: "ORIGIN[,at=DIR][,export=ID][,consistency=MODE]", Group: "Run",
		Short: "Have the running agent cover another origin",
		Long: `Cover an origin, and return when it is served. The mount lasts through restarts,
until the agent stops; put it in the config to keep it. It needs root.`,
		Example: "  pagemesh mount /data\n  pagemesh mount /mnt/nfs/apps,at=/apps,export=apps",
		RunDir:  true,
	})
	Unmount = add(Entry{
		Name: "unmount", Aliases: []string{"umount"}, Args: "DIR", Group: "Run",
		Short: "Have the running agent uncover an origin",
		Long: `Remove the mount at DIR, and return when it is gone. Programs that are inside go on
until they leave. If the config names the mount, the next restart brings it back.
It needs root.`,
		Example: "  pagemesh unmount /data",
		RunDir:  true,
	})

	Status = add(Entry{
		Name: "status", Group: "See",
		Short: "Show the mounts, the members, and where bytes have come from",
		Long: `Show the state of this node's agent. Its counters start with the worker.
With --cluster it asks every member, and fails if one does not answer.`,
		Example: "  pagemesh status\n  pagemesh status --cluster\n  pagemesh status --json | jq .bytes",
		RunDir:  true, JSON: true, Cluster: "show every node, and the sum", Timeout: ClusterTimeout, Who: Anyone, Remote: true,
	})
	Top = typed[Frames, None](Entry{
		Name: "top", Group: "See",
		Short: "Watch the misses, their sources, and the busiest files and peers",
		Long: `Show what has happened on this node in each interval, along the way of a miss.
Reads that hit the page cache never reach the agent, and do not show. Only root
sees the names of files. In a pipe, the frames follow one another.`,
		Example: "  pagemesh top\n  pagemesh top --interval 10s --count 6 --json >> top.log",
		RunDir:  true, JSON: true, Who: Anyone,
	}, func(f *pflag.FlagSet, in *Frames) {
		in.Interval = time.Second
		f.Var(settings.Duration.At(&in.Interval), "interval", "the `time` that a frame covers")
		f.UintVar(&in.Count, "count", 0, "stop after so many `frames` (default never)")
	})
	Where = add(Entry{
		Name: "where", Args: "PATH", Group: "See",
		Short: "Show how much of a file or tree is cached, here and on which peers",
		Long: `Show how much of a file or tree is in this node's page cache, in its disk tier, and on
which peers, with a map of its blocks from first to last. It opens each file as you, and reads none.
Peers are as the coordinators list them: at most 32 for each block of a large file.`,
		Example: "  pagemesh where /data/train.h5\n  pagemesh where --json ~/venv",
		RunDir:  true, JSON: true, Who: Anyone, AsksNodes: true,
	})
	Version = add(Entry{
		Name: "version", Group: "See",
		Short:   "Show this binary's version",
		Long:    "Show this binary's version. pagemesh status shows the one that runs.",
		Example: "  pagemesh version --json",
		JSON:    true,
	})

	Warm = typed[Files, None](Entry{
		Name: "warm", Args: "[PATH...]", Usage: "PATH...", Group: "Steer",
		Short: "Read files into the page cache and the disk tier, here or on other nodes",
		Long: `Read each file at or below the paths, so that jobs and peers find it cached.
It reads as you, and goes on past what you may not read. With a disk tier it
ends when the files are stored there too, as far as they have room.` + aboutNodes,
		Example: `  pagemesh warm /data/train
  pagemesh warm --from inputs.txt
  sudo pagemesh warm --nodes 'node[001-128]' --user alice /home/alice/venv`,
		RunDir: true, JSON: true, Nodes: "the `members` to do it on, as in node[001-128] or @FILE", Who: Anyone,
	}, fileFlags)
	Evict = typed[Files, None](Entry{
		Name: "evict", Args: "[PATH...]", Usage: "PATH...", Group: "Steer",
		Short: "Drop files from the page cache and the disk tier, here or on other nodes",
		Long: `Drop the cached pages of each file at or below the paths that you may read.
Pages that a program has mapped, or not yet written, stay. The disk tier drops
every version of the files, but pinned ones only for root.` + aboutNodes,
		Example: "  pagemesh evict /data/old\n  pagemesh evict --ram-only /data/train\n  sudo pagemesh evict --nodes @nodes.txt /data/old",
		RunDir:  true, JSON: true, Nodes: "the `members` to do it on, as in node[001-128] or @FILE", Who: Anyone,
	}, func(f *pflag.FlagSet, in *Files) {
		fileFlags(f, in)
		f.BoolVar(&in.RAMOnly, "ram-only", false, "leave the files in the disk tier")
	})
	Tune = add(Entry{
		Name: "tune", Group: "Steer",
		Short: "List, get and set the live settings",
		Long: `Show or change settings while the agent runs. A change takes effect at once, and lasts
until pagemesh restart; put it in the config to keep it. Alone, tune lists them.`,
		Example: "  pagemesh tune\n  pagemesh tune set read-ahead 8MiB --cluster",
		RunDir:  true, JSON: true, Cluster: "on every node", Timeout: ClusterTimeout, Who: Anyone, Remote: true,
	})
	TuneList = add(Entry{
		Name:    "tune list",
		Short:   "Show every setting, with its default, range and trade-off",
		Example: "  pagemesh tune list --cluster",
		Timeout: ClusterTimeout, Who: Anyone, Remote: true,
	})
	TuneGet = add(Entry{
		Name: "tune get", Args: "NAME",
		Short:   "Show one setting, with its default, range and trade-off",
		Example: "  pagemesh tune get serve-rate --json | jq -r '.[0].value'",
		Timeout: ClusterTimeout, Who: Anyone, Remote: true,
	})
	TuneSet = add(Entry{
		Name: "tune set", Args: "NAME...", Usage: "NAME VALUE | NAME=VALUE...",
		Short:   "Change settings: all of them or, if one is bad, none. It needs root",
		Example: "  pagemesh tune set serve-rate 200MB/s\n  pagemesh tune set --cluster log-level=debug stall-timeout=10s",
		Timeout: ClusterTimeout, Who: Root, Remote: true, Changes: true,
	})
	Policy = add(Entry{
		Name: "policy", Group: "Steer",
		Short: "Show or set the consistency mode of a path",
		Long: `A mode says how fresh a reader's view is, and so how often the server is asked:

  strict          what the server has at that instant; it is asked on every read and write
  close-to-open   what NFS promises; it is asked at every open
  lease:5m        any change within that time; it is asked once a lease for the whole cluster
  immutable       the tree as first seen, until pagemesh refresh; writes get EROFS

A mode that is set here applies to the path and all below it, at once. It wins over the
config's rules and the mount's mode, and lasts until the agent stops.`,
		Example: "  pagemesh policy set /sw/python immutable --cluster\n  pagemesh policy show /sw/python/bin",
		RunDir:  true, JSON: true, Cluster: "on every node that mounts the path's export",
	})
	PolicyShow = add(Entry{
		Name: "policy show", Args: "PATH",
		Short:   "Say which mode applies to a path, and by which rule",
		Example: "  pagemesh policy show --cluster .",
		Timeout: ClusterTimeout, Who: Anyone, Remote: true,
	})
	PolicySet = add(Entry{
		Name: "policy set", Args: "PATH MODE",
		Short:   "Give a mode to a path and all below it. It needs root",
		Example: "  pagemesh policy set /data/models lease:10m",
		Timeout: ClusterTimeout, Who: Root, Remote: true, Changes: true,
	})
	PolicyUnset = add(Entry{
		Name: "policy unset", Args: "PATH",
		Short:   "Take back a mode that was set for that very path. It needs root",
		Example: "  pagemesh policy unset /data/models",
		Timeout: ClusterTimeout, Who: Root, Remote: true, Changes: true,
	})
	Refresh = add(Entry{
		Name: "refresh", Args: "PATH", Group: "Steer",
		Short: "Make all nodes look at a tree anew",
		Long: `Make every node forget the names, attributes and rights that it has cached for PATH and
all below it, under immutable or a lease. When this returns, all see what the server has.
If PATH is a symlink, that holds for the link and for what it leads to now.
The pages of files that have not changed stay cached. It needs root.

It names the nodes that it has missed, and then fails: those that do not answer, and those
that have dropped out in the last 24 hours without leaving. They catch up when they are back.`,
		Example: "  pagemesh refresh /sw/python",
		RunDir:  true, JSON: true, Timeout: ClusterTimeout, Who: Root, Remote: true, Changes: true,
	})

	Doctor = add(Entry{
		Name: "doctor", Group: "Diagnose",
		Short: "Check this node and its cluster, and say how to cure what is wrong",
		Long: `Check the kernel, BTF, FUSE, rights, socket buffers, updatedb, key, ports, MTU and
origins. That needs no agent. If one runs, also check that every member answers, that
the TCP lanes are open, that the clocks agree, and that all call their exports the same.
It fails if a check does.

It takes the agent's flags. Without --config, --key-file or --mount, it reads
` + PackagedConfig + ` if that exists.`,
		Example: `  sudo pagemesh doctor
  sudo pagemesh doctor --key-file key --mount /home --join node1
  sudo pagemesh doctor --bundle support.tar.gz`,
		JSON: true, Timeout: ClusterTimeout,
	})
	Ping = typed[Pings, None](Entry{
		Name: "ping", Args: "NODE", Group: "Diagnose",
		Short: "Measure latency and throughput to a member",
		Long: `Time calls from this node's agent to a member's, and then fetch data from it, by the
way that pages take. Only root measures the throughput, because that fills the link.
It names that lane, and tries a blocked one again.`,
		Example: "  pagemesh ping node007\n  pagemesh ping node007 --count 100 --load 5s --json",
		RunDir:  true, JSON: true, Timeout: ClusterTimeout, Who: Anyone, AsksNodes: true,
	}, func(f *pflag.FlagSet, in *Pings) {
		in.Load = time.Second
		f.IntVar(&in.Count, "count", 10, "how many `pings` to time, at most 100")
		f.Var(settings.Duration.At(&in.Load), "load", "the `time` to fetch data for, at most 10s; 0 for none")
	})
	Profile = typed[profile.Request, *profile.Result](Entry{
		Name: "profile", Args: "KIND FILE", Group: "Diagnose",
		Short: "Record where the worker spends its time and memory",
		Long: `Write a profile of the agent's worker to FILE, which must not exist; - is standard output.
go tool pprof reads it, or go tool trace. It needs root. KIND is one of:

  cpu            where the processors' time goes during --time
  block, mutex   where goroutines wait during --time, added to this worker's earlier recordings
  trace          every event of the scheduler during --time, or until there are 24 MiB
  heap, allocs   a sample of the memory in use, and of all that has been allocated
  goroutine      what each goroutine is doing
  memstats       the allocator's exact counts, in JSON

Only one of the first four records at a time. The worker is slower while it does.`,
		Example: "  pagemesh profile cpu cpu.pprof --time 30s && go tool pprof -top cpu.pprof\n  pagemesh profile memstats - | jq .Mallocs",
		RunDir:  true, Timeout: profile.MaxTime + NodeTimeout, Who: Root,
	}, func(f *pflag.FlagSet, in *profile.Request) {
		in.Time = 10 * time.Second
		f.Var(settings.Duration.At(&in.Time), "time", "the `time` to record for, at most 5m")
	})
)

// These requests are parts of other commands, and need more rights than those.
var (
	// Job is warm or evict with --nodes. It names files without proof of a right to them.
	Job = &Entry{Who: Root, Remote: true, Changes: true}
	// Survey is what where asks of the coordinators. It names files without such proof too.
	Survey = &Entry{Who: Root, Remote: true}
	// PingLoad is a ping that fills the link.
	PingLoad = &Entry{Who: Root, AsksNodes: true}
)

type (
	// None is the input or the result of a command that has none, or that has a field of its own in the control protocol.
	None struct{}
	// Frames are the flags of top.
	Frames struct {
		Interval time.Duration
		Count    uint
	}
	// Files are the flags of warm and evict.
	Files struct {
		From, User string
		RAMOnly    bool
	}
	// Pings are the flags of ping.
	Pings struct {
		Count int
		Load  time.Duration
	}
)

func fileFlags(f *pflag.FlagSet, in *Files) {
	f.StringVar(&in.From, "from", "", "also take the paths in a `file`, one a line; - is standard input")
	f.StringVar(&in.User, "user", "", "with --nodes, the `name` or id of the user to do it as")
}
