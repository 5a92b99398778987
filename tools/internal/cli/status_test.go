package cli

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent"
)

func TestStatusShowsModesAndMetadata(t *testing.T) {
	replies := []agent.NodeReply{{Name: "silent"}}
	for i, mode := range []string{"immutable", "lease:5m", "immutable"} {
		r := agent.NodeReply{Name: pagemesh.NodeName("abc"[i : i+1])}
		text := `{"mounts": [{"origin": "/o", "at": "/m", "export": "s:/x", "consistency": "` + mode + `"}],
			"metadata": {"cached": 1, "peer": 2, "origin": 3, "bytes": 4}}`
		if err := json.Unmarshal([]byte(text), &r.Status); err != nil {
			t.Fatal(err)
		}
		replies = append(replies, r)
	}
	var out strings.Builder
	sum, table := sumUp(replies), newTable(&out)
	printFigures(table, sum.Figures)
	sum.printMounts(table)
	printStatus(table, replies[2].Status)
	for _, err := range []error{table.Flush(), printJSON(&out, sum)} {
		if err != nil {
			t.Fatal(err)
		}
	}
	for _, want := range []string{
		"3 answers from memory, 6 from peers, 9 from the server; 12 B kept", "/m s:/x immutable a c /m s:/x lease:5m b",
		"1 answer from memory", "/m /o s:/x lease:5m",
		`"metadata": { "cached": 3, "peer": 6, "origin": 9, "bytes": 12 }`, `"consistency": "lease:5m"`,
	} {
		if !strings.Contains(strings.Join(strings.Fields(out.String()), " "), want) {
			t.Fatalf("%q is not in\n%s", want, &out)
		}
	}
}
