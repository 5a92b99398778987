package disk

import (
	"testing"

	"github.com/fxamacker/cbor/v2"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/internal/allocs"
)

func encoded[T Recipe | request | reply](t testing.TB, message T) []byte {
	t.Helper()
	wire, err := cbor.Marshal(message)
	if err != nil {
		t.Fatal(err)
	}
	return wire
}

func FuzzRecipeReply(f *testing.F) {
	const size = 100_000
	for _, r := range []Recipe{{}, {{Length: 10}, {Offset: 20, Length: 10}}, {{Offset: size, Length: 1}}, {{Offset: -1, Length: 2}}} {
		f.Add(encoded(f, r))
	}
	f.Add([]byte("\x9a\x7f\xff\xff\xff"))
	f.Fuzz(func(t *testing.T, input []byte) {
		defer allocs.Limit(t, len(input), 0)()
		// As the whole reply, and as the recipe in one whose sum is right.
		for _, whole := range []bool{true, false} {
			recipe, _ := AskRecipe(Key{Version: pagemesh.Version{Size: size}}, func(message []byte) ([]byte, error) {
				if whole {
					return input, nil
				}
				return cbor.Marshal(reply{input, sum(message, input)})
			})
			end := 0
			for _, p := range recipe {
				if p.Offset < end || p.Length <= 0 || p.Offset+p.Length > size {
					t.Fatalf("%+v passes", recipe)
				}
				end = p.Offset + p.Length
			}
		}
	})
}

func FuzzRecipeRequest(f *testing.F) {
	for _, k := range []*Key{nil, {}, {Version: pagemesh.Version{Size: -1}, Stripe: 1 << 40}} {
		f.Add(encoded(f, request{k}))
	}
	f.Fuzz(func(t *testing.T, message []byte) {
		n := newNode(t, 1)
		defer allocs.Limit(t, len(message), 0)()
		if result, err := n.Answer(t.Context(), pagemesh.Node{}, message); err == nil && cbor.Unmarshal(result, new(reply)) != nil {
			t.Errorf("the reply is %x", result)
		}
	})
}
