package tests

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/pagemesh/pagemesh/tests/internal/poll"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t testing.TB, check func() error) {
	t.Helper()
	must(t, poll.Until(check))
}

// finish fails the test if work fails or hangs.
func finish(t testing.TB, work func() error) {
	t.Helper()
	result := make(chan error, 1)
	go func() { result <- work() }()
	select {
	case err := <-result:
		must(t, err)
	case <-time.After(poll.Patience):
		t.Fatalf("still waiting after %v", poll.Patience)
	}
}

// is returns an error unless a figure has the wanted value.
func is[T comparable](what string, got, want T) error {
	if got != want {
		return fmt.Errorf("%s: got %v, want %v", what, got, want)
	}
	return nil
}

// within returns an error unless a figure lies in a closed range.
func within(what string, got, least, most int64) error {
	if got < least || got > most {
		return fmt.Errorf("%s: got %d, want between %d and %d", what, got, least, most)
	}
	return nil
}

func atLeast(what string, got, least int64) error {
	if got < least {
		return fmt.Errorf("%s: got %d, want at least %d", what, got, least)
	}
	return nil
}

// missingWord returns the first of the words that a text lacks, in any case.
func missingWord(text string, words []string) string {
	for _, word := range words {
		if !strings.Contains(strings.ToLower(text), strings.ToLower(word)) {
			return word
		}
	}
	return ""
}
