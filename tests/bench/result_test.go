package bench

import (
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pagemesh/pagemesh/tests/internal/lab"
	"github.com/pagemesh/pagemesh/tests/internal/network"
)

func TestMedian(t *testing.T) {
	for want, samples := range map[float64][]float64{7: {7}, 2: {100, 1, 2}, 2.5: {4, 1, 3, 2}} {
		before := slices.Clone(samples)
		if got := median(samples); got != want || !slices.Equal(samples, before) {
			t.Errorf("the median of %v is %v, not %v, and left them as %v", before, got, want, samples)
		}
	}
}

func TestShowNumber(t *testing.T) {
	for x, want := range map[float64]string{0: "0", 12: "12", 0.012345: "0.0123", 9.876: "9.88", -41.26: "-41.3", 12345.6: "12346", 1e-9: "0.0000"} {
		if got := showNumber(x); got != want {
			t.Errorf("%v shows as %s, not %s", x, got, want)
		}
	}
}

func TestTableJudgesTheMedian(t *testing.T) {
	var r trial
	for _, sample := range []float64{9.5, 12, 8} {
		r.judge("fast", times, sample, atLeast(10))
		r.judge("small", copies, sample, atMost(9.5))
		r.judge("none", number, sample, atMost(0))
		r.record("free", seconds, sample)
		r.recordCPU("work", usage{cpu: CPU{Elapsed: sample, Busy: 3, Idle: 1, Agents: 4, Clients: 5, Server: 6, Driver: 7}})
	}
	var table strings.Builder
	WriteTable(&table, []Result{r.result})
	for _, want := range []string{
		"| fast | 9.50× | 8 to 12 | 3 | at least 10×: **missed** |\n",
		"| small | 9.50 copies | 8 to 12 | 3 | at most 9.5 copies: met |\n",
		"| none | 9.50 | 8 to 12 | 3 | at most 0: **missed** |\n",
		"| free | 9.50 s | 8 to 12 | 3 |  |\n",
		"| work | 9.50 s | 75% | 4 | 5 | 6 | 7 |\n",
	} {
		if !strings.Contains(table.String(), want) {
			t.Errorf("no %q in:\n%s", want, &table)
		}
	}
}

func TestTableShowsTheServersLoadAndTheMainTargets(t *testing.T) {
	r := trial{result: Result{Row: "row"}}
	for _, calls := range []int64{30, 10, 20} {
		u := usage{took: time.Second, requests: lab.Requests{"READ": calls, "LOOKUP": 1}, server: network.Traffic{Sent: calls * mb, Received: mb}}
		r.recordTime("twice", u.plus(u))
		r.judge("major", times, 3, atMost(2).main())
		r.judge("minor", times, 1, atMost(2))
	}
	var table strings.Builder
	WriteTable(&table, []Result{r.result})
	for line, want := range map[string]bool{
		"| twice | 2 s | 2 to 2 | 3 |  | 42 | 42 |\n":                  true,
		"| row | major | 3× | 3 to 3 | 3 | at most 2×: **missed** |\n": true,
		"| row | minor |": false,
	} {
		if strings.Contains(table.String(), line) != want {
			t.Errorf("%q should be there: %v, in:\n%s", line, want, &table)
		}
	}
}

func TestResultsComeBack(t *testing.T) {
	dir := t.TempDir()
	if _, err := ReadResults(dir); err == nil {
		t.Error("an empty directory has results")
	}
	saved := []Result{{Row: "crowd", Figures: []Figure{{"none", number, atMost(0), []float64{1, 2}, []ServerLoad{{3, 4}, {5, 6}}}}}, {Row: "web"}}
	for _, r := range saved {
		if err := r.save(dir); err != nil {
			t.Fatal(err)
		}
	}
	if got, err := ReadResults(dir); err != nil || !reflect.DeepEqual(got, saved) {
		t.Errorf("got %+v, %v", got, err)
	}
	for _, damaged := range []string{"{", `{"figures": [{"name": "x"}]}`} {
		if err := os.WriteFile(resultFile(dir, "web"), []byte(damaged), 0o644); err != nil {
			t.Fatal(err)
		}
		if _, err := ReadResults(dir); err == nil || !strings.Contains(err.Error(), "web.json") {
			t.Errorf("%s gave %v", damaged, err)
		}
	}
}

func TestOnlyFullRunsAreDrawn(t *testing.T) {
	var r trial
	for _, nodes := range growthSteps {
		r.record(growthFigure(meshLayer, nodes), mbPerSecond, float64(10*nodes))
		r.record(growthFigure(noLayer, nodes), mbPerSecond, 10)
	}
	for scale, want := range map[float64][]string{0.5: nil, 1: {"growth.svg"}} {
		dir := t.TempDir()
		r.result.Row, r.result.Scale = "growth", scale
		if err := Draw([]Result{r.result}, dir); err != nil {
			t.Fatal(err)
		}
		drawn, _ := filepath.Glob(dir + "/*")
		for i := range drawn {
			drawn[i] = filepath.Base(drawn[i])
		}
		if !slices.Equal(drawn, want) {
			t.Errorf("at scale %v it drew %v", scale, drawn)
		}
	}
}

func TestDistributions(t *testing.T) {
	random, popular := rand.New(rand.NewPCG(1, 1)), newZipf(3)
	for name, c := range map[string]struct {
		happens func() bool
		want    float64
	}{
		"a hot region that wraps": {func() bool { p := pickHot(random, 90, 100); return p >= 90 || p < 10 }, 0.8},
		"one cold page":           {func() bool { return pickHot(random, 90, 100) == 89 }, 0.2 / 80},
		"the first of three":      {func() bool { return popular.draw(random) == 0 }, 6.0 / 11},
		"the last of three":       {func() bool { return popular.draw(random) == 2 }, 2.0 / 11},
	} {
		const draws = 1_000_000
		count := 0
		for range draws {
			if c.happens() {
				count++
			}
		}
		if got := share(count, draws); math.Abs(got-c.want) > 6*math.Sqrt(c.want*(1-c.want)/draws) {
			t.Errorf("%s gets %v of the draws, not %v", name, got, c.want)
		}
	}
}
