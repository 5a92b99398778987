package cli

import (
	"fmt"
	"os"
	"strings"
	"testing"
)

func numbered(format string, count int) string {
	var text strings.Builder
	for i := range count {
		fmt.Fprintf(&text, format, i)
	}
	return text.String()
}

func TestHugeInputGetsAShortRefusal(t *testing.T) {
	t.Chdir(t.TempDir())
	const (
		key                   = "SECRETSECRET/ECRET+ECRETSECRETSECRETSECRETA="
		mount                 = "\n[[mount]]\norigin = '/absent'"
		config, hosts, listed = "agent --config input", "agent --key-file k --mount /absent --join @input", "warm --from input"
	)
	secret := strings.Repeat("SECRET", 600_000)
	for _, c := range []struct{ line, text, want string }{
		{config, numbered("k%d=1\n", 300_000), "line 8193: there are more keys"},
		{config, numbered("[t%d]\n", 300_000), "more keys"},
		{config, "x={" + numbered("k%d=1,", 300_000) + "y=1}", "more keys"},
		{config, strings.Repeat("a.", 100_000) + "a=1", "more keys"},
		{config, numbered("[[mount]]\norigin='/%d'\n", 100_000), "more keys"},
		{config, "join=[" + strings.Repeat(`"",`, 200_000) + "]", "more items"},
		{config, "join=[" + strings.Repeat(`"@input",`, 100) + "]", "more than 16 files"},
		{config, "\n" + secret + "=1", "line 2: a key has 3600000 bytes"},
		{config, secret + "=", "line 1"},
		{config, "key-file='" + secret + "'" + mount, "the limit is 4096"},
		{config, "run-dir='" + strings.Repeat("/a", 1<<20) + "'" + mount, "the limit is 4096"},
		{config, secret + secret, "limit of 4194304"},
		{config, "key-file='" + key + "'" + mount, "(a cluster key)"},
		{config, "key-file='k'\nlog-level='" + key + "'", "(a cluster key)"},
		{config, key, "line 1"},
		{hosts, secret, "more than 512 bytes"},
		{hosts, "[:" + secret, "more than 512 bytes"},
		{hosts, "n[1-99999]" + strings.Repeat("[1]", 600), "more than 512 bytes"},
		{"agent --key-file input --mount /absent", secret, "limit of 65536"},
		{"agent --key-file k --mount " + secret[:100_000] + ",at=", "", "is empty"},
		{listed, secret, "the limit is 4096"},
		{listed, strings.Repeat("\n", maxPaths+1), "lines"},
		{listed, key, "(a cluster key)"},
	} {
		if err := os.WriteFile("input", []byte(c.text), 0o600); err != nil {
			t.Fatal(err)
		}
		var said strings.Builder
		code := Run(strings.Fields(c.line), &said, &said)
		if got := said.String(); code == 0 || !strings.Contains(got, c.want) || len(got) > 400 || strings.Contains(got, "SECRET") {
			t.Errorf("%.40s with %.40q exits with %d, and says %.400q; want %q", c.line, c.text, code, got, c.want)
		}
	}
}

func TestLargestConfigIsRead(t *testing.T) {
	text := "join = [" + numbered("'node%d',", 100_000) + "]\n" +
		numbered("[[mount]]\norigin = '/%d'\nat = '/a'\nexport = 'e'\nconsistency = 'strict'\n", 256) +
		numbered("[[rule]]\npath = '/%d'\nconsistency = 'strict'\npriority = 'pin'\n", 1024)
	if err := new(configFile).apply(text, parseFlags(t).flags); err != nil {
		t.Error(err)
	}
}

func TestDoubtfulSizesAreNamed(t *testing.T) {
	c, err := parseFlags(t, "--cache-size=500Gb", "--cache-free=10").resolve()
	if doubts := strings.Join(c.Doubts, "\n"); err != nil || c.CacheSize != 500e9 || !strings.Contains(doubts, "500GB, in bytes") || !strings.Contains(doubts, `cache-free = "10"`) {
		t.Errorf("%d bytes (%v), with the doubts %q", c.CacheSize, err, c.Doubts)
	}
}
