package main

import (
	"os"
	"testing"
)

func TestReferenceIsCurrent(t *testing.T) {
	if committed, err := os.ReadFile("../../docs/reference.md"); err != nil || string(committed) != reference() {
		t.Errorf("docs/reference.md is not what the code says (%v); run make generate", err)
	}
}
