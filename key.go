package pagemesh

import (
	"crypto/hmac"
	"crypto/sha256"
)

// Key is a cluster key. Whoever holds it is trusted as an NFS client's root is.
type Key [32]byte

// Derive returns the secret for one purpose. It reveals nothing of the key or
// of the secrets for other purposes.
func (k Key) Derive(purpose string) [32]byte {
	mac := hmac.New(sha256.New, k[:])
	mac.Write([]byte("pagemesh " + purpose))
	return [32]byte(mac.Sum(nil))
}

// String keeps the key out of logs.
func (Key) String() string { return "(key)" }
