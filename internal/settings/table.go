package settings

import (
	"log/slog"
	"time"
)

// The defaults that package agent exports.
const (
	DefaultRunDir    = "/run/pagemesh"
	DefaultSettle    = 2 * time.Second
	DefaultCacheFree = 1 << 30
)

// Values are the settings that the worker has in force. A new setting adds its field here, and its entry to Table.
type Values struct {
	DiscardBatch   int64
	DiscardDelay   time.Duration
	Silence, Stall time.Duration
	ReadAhead      int64
	MetadataCache  int64
	// OriginShare is from 0 to 1.
	OriginShare float64
	// ServeRate is in bytes a second, or 0 for no cap.
	ServeRate int64
	LogLevel  string
}

// Level returns LogLevel as the log takes it.
func (v Values) Level() (level slog.Level) {
	_ = level.UnmarshalText([]byte(v.LogLevel)) // its scale has only words that slog knows
	return level
}

// Fields are the settings for which the released agent.Config has fields of its own. No new one goes here.
type Fields struct {
	KeyFile, Listen, Name, RunDir, Metrics, LogFormat, Bulk, Interface, Zone, CacheDir string

	Mounts, Join          []string
	CacheSize, CacheFree  int64
	Discards, Coordinator bool
	Settle                time.Duration
}

// Table lists every setting, in the order of the help, bound to its place in v or f.
func Table(v *Values, f *Fields) []Entry {
	return []Entry{
		{"key-file", InConfig, "", Text.At(&f.KeyFile), "the `file` of cluster keys, from pagemesh keygen"},
		{"mount", InConfig, "", mounts.At(&f.Mounts), "an NFS mount to cover, as `ORIGIN`[,at=DIR][,export=ID][,consistency=MODE]; repeat it for more"},
		{"join", InConfig, "", Hosts.At(&f.Join), "some other nodes, as `HOST[:PORT],...`, node[001-004] or @FILE; they may be down, or this one"},
		{"listen", InConfig, "", Text.At(&f.Listen), "`ADDR[:PORT]` for gossip; QUIC and the TCP lane use PORT+1 (default all addresses, port 7475)"},
		{"name", InConfig, "", Text.At(&f.Name), "this node's `name` in the cluster (default the host's)"},
		{"run-dir", InConfig, DefaultRunDir, Text.At(&f.RunDir), "the `directory` for the control sockets"},
		{"metrics", InConfig, "", Text.At(&f.Metrics), "serve Prometheus metrics at `[ADDR]:PORT` (default off)"},
		{"log-format", InConfig, "text", oneOf("text", "json").At(&f.LogFormat), "how the log is written to standard error"},
		{"bulk", InConfig, "auto", oneOf("auto", "quic", "tls", "tcp").At(&f.Bulk), "how large replies travel: auto is quic up to 1 Gbit/s, and tls above; tcp is not encrypted"},
		{"interface", InConfig, "", Text.At(&f.Interface), "the `name` of the interface for all traffic between nodes, such as ib0 (default by route)"},
		{"zone", InConfig, "", Text.At(&f.Zone), "the `name` of this node's rack or row, whose nodes ask each other first (default none)"},
		{"cache-dir", InConfig, "", Text.At(&f.CacheDir), "a `directory` on a local disk that keeps what is read (default none)"},
		{"cache-size", InConfig, "", diskSize.At(&f.CacheSize), "the most that --cache-dir may hold"},
		{"cache-free", InConfig, Size.format(DefaultCacheFree), diskSize.At(&f.CacheFree), "the space that --cache-dir leaves free on its disk"},
		{"discards", InConfig, "true", Switch.At(&f.Discards), "tell the coordinators of evictions, which spares peers wrong forwards"},
		{"coordinator", InConfig, "true", Switch.At(&f.Coordinator), "keep a part of the directory"},
		{"settle", InConfig, DefaultSettle.String(), Duration.At(&f.Settle), "how long a file must be unchanged before it is shared"},

		{"discard-batch", Live, "400", between(Count, "1", "100000").At(&v.DiscardBatch),
			"Evicted blocks that wake the agent at once. Fewer cost more wake-ups; more cost wrong forwards."},
		{"discard-delay", Live, "50ms", between(Duration, "1ms", "10s").At(&v.DiscardDelay),
			"How long evictions wait for a full batch. Shorter costs more messages; longer costs wrong forwards."},
		{"silence-timeout", Live, "700ms", between(Duration, "400ms", "30s").At(&v.Silence),
			"How long a peer may give no sign of life. Shorter spares readers the wait for a dead one, and takes more busy ones for dead."},
		{"stall-timeout", Live, "5s", between(Duration, "1s", "1m").At(&v.Stall),
			"How long a live peer may take over a block. Shorter leaves a stuck chain sooner; longer spares a slow server a second read."},
		{"read-ahead", Live, "2MiB", between(Size, "0", "64MiB").At(&v.ReadAhead),
			"How far the kernel reads ahead in files opened from now on. More fills fast or distant links; less wastes less on scattered reads."},
		{"metadata-cache", Live, "64MiB", between(Size, "8MiB", "64GiB").At(&v.MetadataCache),
			"The memory for names, attributes and rights under lease and immutable. What does not fit is asked for again; a name takes about 150 bytes, and a file that has been opened 700 more."},
		{"origin-share", Live, "0%", between(Share, "0%", "100%").At(&v.OriginShare),
			"The share of blocks read from the server although a peer has them. It helps if the server is faster than a peer, and adds to its load."},
		{"serve-rate", Live, "0", between(Rate, "0", "1TB/s").At(&v.ServeRate),
			"A cap on what this node sends to peers, or 0 for none. It keeps the link free for jobs; what is over it goes to other peers or the server."},
		{"log-level", Live, "info", oneOf("debug", "info", "warn", "error").At(&v.LogLevel), "What is logged. At debug the log grows with every failed call between nodes."},
	}
}
