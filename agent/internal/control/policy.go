package control

import (
	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
)

// PolicyAction is what a PolicyRequest does.
type PolicyAction string

// The actions. All but ShowPolicy need root.
const (
	ShowPolicy  PolicyAction = "show"
	SetPolicy   PolicyAction = "set"
	UnsetPolicy PolicyAction = "unset"
	// Refresh forgets what is known of the names and attributes below a path.
	Refresh PolicyAction = "refresh"
)

// PolicyRequest is about one path.
type PolicyRequest struct {
	Action PolicyAction `json:"action"`
	// Path is absolute and has no symlinks. With an Export it is relative to that: nodes may mount it at different places.
	Path   Path            `json:"path"`
	Export pagemesh.Export `json:"export,omitempty"`
	// Mode is for SetPolicy.
	Mode policy.Mode `json:"mode,omitzero"`
	// Serial is the catalog.Serial of a Refresh. The node that passes it on sets it.
	Serial uint64 `json:"serial,omitempty"`
}

// PolicyReply is what applies to the path after the request.
type PolicyReply struct {
	policy.Verdict
	// Absent says that the node has no mount of the export. The Verdict then means nothing.
	Absent bool `json:"absent,omitempty"`
}
