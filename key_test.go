package pagemesh

import (
	"fmt"
	"strings"
	"testing"
)

// Nodes of different releases must derive the same secrets.
func TestDerive(t *testing.T) {
	const want = "dc073c6b701e955a708874d99f1f3e6e1a66237256c91f3020b2bb6dd201129a"
	secret := Key{1}.Derive("gossip")
	if got := fmt.Sprintf("%x", secret); got != want {
		t.Errorf("the secret is %s", got)
	}
	if secret == (Key{1}).Derive("tls identity") || secret == (Key{2}).Derive("gossip") {
		t.Error("the secret does not depend on both the key and the purpose")
	}
}

func TestKeyDoesNotPrint(t *testing.T) {
	config := struct{ Keys []Key }{[]Key{{0xab}}}
	if text := fmt.Sprintf("%v %+v %s %x", config, config, config, config); strings.Contains(text, "171") || strings.Contains(text, "ab") {
		t.Errorf("the key shows in %q", text)
	}
}
