package disk

import (
	"context"
	"errors"
	"hash/crc32"

	"github.com/fxamacker/cbor/v2"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/disk/store"
	"github.com/pagemesh/pagemesh/transport"
)

// Recipe is the chunks of a stripe.
type Recipe = store.Recipe

// request is a message to the service. No request names a chunk: a hash is never a way to get at data.
type request struct {
	Recipe *Key `cbor:"1,keyasint,omitempty"`
}

// reply has a sum, as pages do, because a wrong offset would put sound bytes in the wrong place.
type reply struct {
	Recipe cbor.RawMessage `cbor:"1,keyasint"`
	Sum    uint32          `cbor:"2,keyasint"`
}

// sum also ties a reply to the request, and so to the version.
func sum(message, recipe []byte) uint32 {
	return crc32.Update(crc32.ChecksumIEEE(message), crc32.IEEETable, recipe)
}

// Answer is the mesh.Server that gives peers the recipe of a stripe.
func (t *Tier) Answer(_ context.Context, _ pagemesh.Node, message []byte) ([]byte, error) {
	var r request
	if cbor.Unmarshal(message, &r) != nil || r.Recipe == nil {
		return nil, transport.Unsupported
	}
	recipe, done := within(t, func(s *store.Store) (Recipe, error) { return s.Recipe(*r.Recipe) })
	if !done {
		return nil, transport.Busy
	}
	encoded, err := cbor.Marshal(recipe)
	if err != nil {
		return nil, err
	}
	return cbor.Marshal(reply{encoded, sum(message, encoded)})
}

// AskRecipe returns a holder's recipe of a stripe, through a call to its Answer.
func AskRecipe(k Key, call func(message []byte) ([]byte, error)) (recipe Recipe, err error) {
	message, err := cbor.Marshal(request{&k})
	if err != nil {
		return nil, err
	}
	result, err := call(message)
	if err != nil {
		return nil, err
	}
	var r reply
	if cbor.Unmarshal(result, &r) != nil || r.Sum != sum(message, r.Recipe) || cbor.Unmarshal(r.Recipe, &recipe) != nil ||
		!recipe.Valid() || len(recipe.Touching(store.Runs{{From: k.Length(), To: store.StripeSize}})) > 0 {
		return nil, errors.New("the holder has sent a malformed recipe")
	}
	return recipe, nil
}
