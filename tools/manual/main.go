// Manual makes the reference, the man pages and the shell completions from the code.
package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra/doc"

	"github.com/pagemesh/pagemesh/tools/internal/cli"
)

//go:generate go run . reference ../../docs/reference.md

func main() {
	var err error
	switch args := append(os.Args[1:], ""); {
	case len(args) == 3 && args[0] == "reference":
		err = os.WriteFile(args[1], []byte(reference()), 0o644)
	case len(args) == 3 && args[0] == "share":
		err = writeShare(args[1])
	default:
		err = errors.New("usage: manual reference FILE | manual share DIR")
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "manual:", err)
		os.Exit(1)
	}
}

// writeShare lays the files out as they are below /usr/share.
func writeShare(dir string) error {
	root := cli.Root()
	root.DisableAutoGenTag = true
	for path, write := range map[string]func(string) error{
		"man/man1/pagemesh.1": func(path string) error {
			return doc.GenManTree(root, &doc.GenManHeader{Section: "1", Source: "pagemesh"}, filepath.Dir(path))
		},
		"bash-completion/completions/pagemesh":    func(path string) error { return root.GenBashCompletionFileV2(path, true) },
		"zsh/site-functions/_pagemesh":            root.GenZshCompletionFile,
		"fish/vendor_completions.d/pagemesh.fish": func(path string) error { return root.GenFishCompletionFile(path, true) },
	} {
		path = filepath.Join(dir, path)
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), write(path)); err != nil {
			return err
		}
	}
	return nil
}
