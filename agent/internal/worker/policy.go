package worker

import (
	"context"
	"fmt"
	"path"
	"strings"
	"time"

	"github.com/fxamacker/cbor/v2"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/catalog"
	"github.com/pagemesh/pagemesh/agent/internal/control"
	"github.com/pagemesh/pagemesh/agent/internal/link"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
)

// loadPolicies takes the config's rules, and the modes that were set under earlier workers.
func (w *worker) loadPolicies() error {
	table := &policy.Table{Rules: w.settings.Rules}
	if w.config.Live != nil {
		if err := link.Decoder.Unmarshal(w.config.Live, &table.Live); err != nil {
			return fmt.Errorf("read the modes that were set with pagemesh policy: %w", err)
		}
	}
	w.policies.Store(table)
	return nil
}

// standard is what applies in the mount where no rule does.
func (m *served) standard() policy.Verdict {
	mode, configured := m.worker.settings.Modes[m.Spec.At]
	if !configured {
		mode = m.Consistency
	}
	if mode == (policy.Mode{}) {
		return policy.Verdict{Source: policy.FromDefault}
	}
	return policy.Verdict{Mode: mode, Source: policy.FromMount, By: m.Spec.At}
}

func (m *served) decide(name string) policy.Verdict {
	return m.worker.policies.Load().Decide(name, m.standard())
}

// mountOf returns the mount that a request is about, if any, and the path below its mount point.
func (w *worker) mountOf(r control.PolicyRequest) (found *served, below string) {
	name := path.Clean("/" + string(r.Path))
	for _, m := range w.allMounts() { // the latest wins: an earlier one has been uncovered
		if r.Export == m.Export {
			found, below = m, name[1:]
		} else if r.Export == "" && policy.Within(name, m.Spec.At) {
			found, below = m, strings.TrimPrefix(name[len(m.Spec.At):], "/")
		}
	}
	return found, below
}

func uncovered(r control.PolicyRequest) error {
	return fmt.Errorf("%q is in no mount of this agent; pagemesh status lists them", string(r.Path))
}

// byExport makes a request mean the same on other nodes.
func (w *worker) byExport(r *control.PolicyRequest) error {
	m, below := w.mountOf(*r)
	if m == nil {
		return uncovered(*r)
	}
	r.Export, r.Path = m.Export, control.Path(below)
	return nil
}

func (w *worker) policy(r control.PolicyRequest) (_ *control.PolicyReply, err error) {
	m, below := w.mountOf(r)
	if m == nil && r.Export == "" {
		return nil, uncovered(r)
	}
	reply := &control.PolicyReply{Absent: m == nil}
	if r.Action == control.Refresh {
		if m != nil {
			w.recordRefresh(m.Export, below, catalog.Serial(r.Serial))
		} else {
			w.recordRefresh(r.Export, path.Clean("/" + string(r.Path))[1:], catalog.Serial(r.Serial))
		}
	}
	if m == nil {
		return reply, nil
	}
	var names []string
	for _, each := range w.allMounts() { // a node may mount an export twice
		if each == m || each.Export == r.Export {
			names = append(names, path.Join(each.Spec.At, below))
		}
	}
	changed := false
	switch r.Action {
	case control.ShowPolicy, control.Refresh:
	case control.SetPolicy:
		changed, err = w.setMode(names, &r.Mode)
	case control.UnsetPolicy:
		changed, err = w.setMode(names, nil)
	default:
		err = fmt.Errorf("the running agent does not know the action %.80q; upgrade it with pagemesh restart", r.Action)
	}
	if changed {
		// A tree that becomes immutable again must not go back to what it was.
		w.catalog.Refresh(m.Export, below)
	}
	if changed || r.Action == control.Refresh {
		time.Sleep(kernelAsksAgain)
	}
	reply.Verdict = m.decide(path.Join(m.Spec.At, below))
	return reply, err
}

// setMode tells the supervisor first: a mode that a crash would undo is not set.
func (w *worker) setMode(names []string, mode *policy.Mode) (changed bool, err error) {
	w.tuning.Lock()
	defer w.tuning.Unlock()
	table := w.policies.Load()
	for _, name := range names {
		if table, err = table.With(name, mode); err != nil {
			return false, err
		}
	}
	if table == w.policies.Load() {
		return false, nil
	}
	live, err := cbor.Marshal(append([]policy.Live{}, table.Live...))
	if err != nil {
		return false, err
	}
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	if _, err := w.askSupervisor(ctx, link.Message{Live: live}); err != nil {
		return false, fmt.Errorf("cannot record the mode: %w", err)
	}
	w.policies.Store(table)
	w.log.Info("a path's mode has changed", "path", names[0], "mode", mode)
	return true, nil
}

// export is what the catalog needs of a mount.
func (w *worker) export(name pagemesh.Export) (catalog.Export, bool) {
	m, _ := w.mountOf(control.PolicyRequest{Export: name})
	if m == nil || name == "" {
		return catalog.Export{}, false
	}
	return catalog.Export{Source: m.fs.Examine, PublicOnly: m.Kerberos}, true
}
