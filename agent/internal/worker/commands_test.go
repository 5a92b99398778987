package worker

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/pagemesh/pagemesh/agent/internal/control"
	"github.com/pagemesh/pagemesh/internal/command"
)

// The requests are written as release 3b144b8 sends them.
func TestWhoMayAskWhat(t *testing.T) {
	type rights struct{ user, node bool }
	for request, want := range map[string]rights{
		`{"command":"status"}`:                               {user: true, node: true},
		`{"command":"activity"}`:                             {user: true},
		`{"command":"tune"}`:                                 {user: true, node: true},
		`{"command":"tune","choices":{"read-ahead":"0"}}`:    {node: true},
		`{"command":"ping","trial":{"pings":1}}`:             {user: true},
		`{"command":"ping","trial":{"pings":1,"load":1}}`:    {},
		`{"command":"locate"}`:                               {user: true},
		`{"command":"survey"}`:                               {node: true},
		`{"command":"job","job":{"id":"a"}}`:                 {node: true},
		`{"command":"store"}`:                                {user: true},
		`{"command":"drop"}`:                                 {user: true},
		`{"command":"policy","policy":{"action":"show"}}`:    {user: true, node: true},
		`{"command":"policy","policy":{"action":"set"}}`:     {node: true},
		`{"command":"policy","policy":{"action":"unset"}}`:   {node: true},
		`{"command":"policy","policy":{"action":"refresh"}}`: {node: true},
		`{"command":"policy","policy":{"action":"later"}}`:   {node: true},
		`{"command":"profile"}`:                              {},
	} {
		var r control.Request
		if err := json.Unmarshal([]byte(request), &r); err != nil {
			t.Fatal(err)
		}
		if h := handlerOf(r); h.Entry == nil || want != (rights{h.Who == command.Anyone, h.Remote}) {
			t.Errorf("%s has the entry %+v, want %+v", request, h.Entry, want)
		}
	}
}

func TestTableRulesATypedCommand(t *testing.T) {
	entry := &command.Entry{Name: "echo"}
	handle(command.Typed[string, string]{Entry: entry}, func(_ *worker, _ context.Context, uid uint32, in string) (string, error) {
		return fmt.Sprint(in, " from ", uid), nil
	})
	defer delete(handlers, "echo")
	w := &worker{member: t.Context()}
	w.ready.Store(true)
	const socket, node = true, false
	for _, c := range []struct {
		who      command.Who
		remote   bool
		bySocket bool
		request  string
		want     string
	}{
		{command.Anyone, false, socket, `{"command":"echo","input":"hi","uid":9}`, "hi from 7"},
		{command.Root, true, socket, `{"command":"echo","input":"hi"}`, "only root"},
		{command.Anyone, false, socket, `{"command":"echo","input":"hi","everywhere":true}`, "for this node alone"},
		{command.Anyone, false, socket, `{"command":"echo","input":1}`, "cannot read the input of echo"},
		{command.Anyone, false, socket, `{"command":"later"}`, "does not know"},
		{command.Anyone, false, socket, `{"command":"policy"}`, "does not know"},
		{command.Anyone, false, node, `{"command":"echo","input":"hi"}`, "does not know"},
		{command.Anyone, true, node, `{"command":"echo","input":"hi","uid":9}`, "hi from 9"},
	} {
		entry.Who, entry.Remote = c.who, c.remote
		var got string
		if c.bySocket {
			var r control.Request
			if err := json.Unmarshal([]byte(c.request), &r); err != nil {
				t.Fatal(err)
			}
			reply, err := w.answer(t.Context(), r, 7)
			got = fmt.Sprint(string(reply.Result), err)
		} else {
			got = string(w.answerNode(t.Context(), []byte(c.request)))
		}
		if !strings.Contains(got, c.want) {
			t.Errorf("%+v gives %s", c, got)
		}
	}
}
