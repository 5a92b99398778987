package worker

import (
	"context"
	"maps"
	"time"

	"github.com/pagemesh/pagemesh/agent/internal/link"
	"github.com/pagemesh/pagemesh/internal/settings"
	"github.com/pagemesh/pagemesh/transport"
)

// tune changes all of the given settings or none, and returns those in force.
func (w *worker) tune(changes settings.Choices) ([]settings.Setting, error) {
	if err := settings.CheckLive(changes); err != nil {
		return nil, err
	}
	w.tuning.Lock()
	defer w.tuning.Unlock()
	if len(changes) == 0 {
		return w.values.Load().Describe(), nil
	}
	values, err := settings.Resolve(w.settings.Choices, w.config.Tuned, changes)
	if err != nil {
		return nil, err
	}
	tuned := settings.Choices{}
	maps.Copy(tuned, w.config.Tuned)
	maps.Copy(tuned, changes)
	w.config.Tuned = tuned
	w.apply(values)
	for _, m := range w.allMounts() {
		m.setReadAhead()
	}
	w.log.Info("settings changed", "settings", changes)

	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	if _, err := w.supervisor.Call(ctx, link.Message{Tuned: &link.Tuned{Choices: tuned, LogLevel: values.Level()}}); err != nil {
		w.log.Warn("the settings may not survive this worker", "error", err)
	}
	return values.Describe(), nil
}

// apply puts the live settings into effect.
func (w *worker) apply(v settings.Values) {
	w.values.Store(&v)
	w.logs.Level.Set(v.Level())
	w.readAhead.Store(v.ReadAhead)
	w.catalog.SetLimit(v.MetadataCache)
	w.mesh.SetTimeouts(transport.Timeouts{Silence: v.Silence, Stall: v.Stall})
	w.fetcher.SetOriginShare(v.OriginShare)
	w.holder.SetRate(v.ServeRate)
	if w.pump == nil {
		return
	}
	if err := w.pump.SetBatch(uint32(v.DiscardBatch), v.DiscardDelay); err != nil {
		w.log.Warn("the probes keep their old batch", "error", err)
	}
}
