// Package logs makes a logger whose level and format can change while it is in use.
package logs

import (
	"context"
	"io"
	"log/slog"
	"sync/atomic"
)

// Switch holds a logger's level and format. Its zero value logs text, from the level info.
type Switch struct {
	Level slog.LevelVar
	JSON  atomic.Bool
}

// Logger returns a logger that obeys the switch. Both formats escape what a terminal would act on.
func (s *Switch) Logger(out io.Writer) *slog.Logger {
	options := &slog.HandlerOptions{Level: &s.Level}
	return slog.New(handler{s, slog.NewTextHandler(out, options), slog.NewJSONHandler(out, options)})
}

type handler struct {
	*Switch
	text, json slog.Handler
}

func (h handler) Enabled(ctx context.Context, l slog.Level) bool { return h.text.Enabled(ctx, l) }

func (h handler) Handle(ctx context.Context, r slog.Record) error {
	if h.JSON.Load() {
		return h.json.Handle(ctx, r)
	}
	return h.text.Handle(ctx, r)
}

func (h handler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return handler{h.Switch, h.text.WithAttrs(attrs), h.json.WithAttrs(attrs)}
}

func (h handler) WithGroup(name string) slog.Handler {
	return handler{h.Switch, h.text.WithGroup(name), h.json.WithGroup(name)}
}
