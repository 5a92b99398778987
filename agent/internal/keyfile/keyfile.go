// Package keyfile reads and writes the file of cluster keys.
//
// It has one key a line, in base64. Blank lines, and all that follows a #, are
// ignored. The first key is used to send, and all are accepted.
package keyfile

import (
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/internal/textfile"
)

const (
	maxSize = 64 << 10
	// maxKeys bounds the keys that each packet of gossip is tried with. A rotation needs two.
	maxKeys = 16
)

// Create writes a new key to a file that must not exist.
func Create(path string) error {
	var key pagemesh.Key
	_, _ = rand.Read(key[:]) // never fails
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%q exists, and is left as it is; name a new file", path)
	} else if err != nil {
		return fmt.Errorf("cannot create %q: %w", path, errors.Unwrap(err))
	}
	_, err = file.WriteString(base64.StdEncoding.EncodeToString(key[:]) + "\n")
	if err = errors.Join(err, file.Sync(), file.Close()); err != nil {
		return errors.Join(fmt.Errorf("cannot write %q: %w", path, err), os.Remove(path))
	}
	return nil
}

// Read returns the keys of a file that only its owner can read.
func Read(path string) ([]pagemesh.Key, error) {
	const cure = "copy the cluster's key file there, or make a new one with pagemesh keygen"
	text, mode, err := textfile.Read(path, maxSize)
	if errors.Is(err, fs.ErrPermission) {
		return nil, fmt.Errorf("cannot read the key file %q: %w; run the agent as root", path, err)
	} else if err != nil {
		return nil, fmt.Errorf("cannot read the key file %q: %w; %s", path, err, cure)
	}
	keys, err := parse(text)
	if err != nil {
		return nil, fmt.Errorf("the key file %q: %w; %s", path, err, cure)
	}
	if mode&0o077 != 0 {
		return nil, fmt.Errorf("the key file %q is open to other users (mode %04o); chmod 600 it", path, mode.Perm())
	}
	return keys, nil
}

// parse never quotes the text, which is secret.
func parse(text string) ([]pagemesh.Key, error) {
	var keys []pagemesh.Key
	for i, line := range strings.Split(text, "\n") {
		line, _, _ = strings.Cut(line, "#")
		// Files that were joined with cat may each bring a byte order mark.
		line = strings.TrimSpace(strings.TrimPrefix(line, "\ufeff"))
		if line == "" {
			continue
		}
		raw, err := base64.StdEncoding.DecodeString(line)
		switch size := len(pagemesh.Key{}); {
		case err != nil:
			return nil, fmt.Errorf("line %d is not a key: it is cut short, or is not base64", i+1)
		case len(raw) < size:
			return nil, fmt.Errorf("line %d is too short: it has %d bytes, and a key has %d", i+1, len(raw), size)
		case len(raw) > size:
			return nil, fmt.Errorf("line %d is too long: it has %d bytes, and a key has %d", i+1, len(raw), size)
		case !slices.Contains(keys, pagemesh.Key(raw)):
			keys = append(keys, pagemesh.Key(raw))
		}
		if len(keys) > maxKeys {
			return nil, fmt.Errorf("it has more than %d keys", maxKeys)
		}
	}
	if len(keys) == 0 {
		return nil, errors.New("it has no key")
	}
	return keys, nil
}
