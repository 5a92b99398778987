package user

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

func TestDoLeavesTheRestOfTheProgramRoot(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("this takes root")
	}
	secret := filepath.Join(t.TempDir(), "secret")
	if err := os.WriteFile(secret, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	read := func() error {
		_, err := os.ReadFile(secret)
		return err
	}
	// Often enough that a thread which stayed the user's would be met again.
	for range 100 {
		if asUser, asRoot := Do(read), read(); !errors.Is(asUser, os.ErrPermission) || asRoot != nil {
			t.Fatalf("the user's read gave %v, and root's %v", asUser, asRoot)
		}
	}
	var groups []byte
	err := Do(func() (err error) {
		groups, err = exec.Command("id", "-G").Output()
		return err
	})
	if err != nil || string(groups) != "1001 2000 2001\n" {
		t.Errorf("a program that the user starts has the groups %q: %v", groups, err)
	}
}
