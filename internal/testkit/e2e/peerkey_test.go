//go:build interop

package e2e

import (
	"strings"
	"testing"

	"github.com/walrusd/walrusd/internal/testkit/e2e/rig"
)

func TestKeyOfAPrivateNetworkIsNoUseOnSui(t *testing.T) {
	w := newSuiNetwork(t)
	flags := append(w.flags(w.Endpoint), "--port-map=false")
	fresh := rig.NewNode(t, rig.Loopback, "fresh")
	fresh.Start(flags...)
	private := rig.Found(t, rig.Loopback, "--shards", "10").Founder
	private.Stop()
	if !strings.HasPrefix(fresh.ID, "Qm") || !strings.HasPrefix(private.ID, "12D3KooW") {
		t.Errorf("the new keys are %s on Sui and %s on a private network, want a P-256 and an Ed25519 one", fresh.ID, private.ID)
	}

	// Its operator hears of that before being asked to fund its wallet.
	moved := rig.NewNode(t, rig.Loopback, "moved")
	moved.Key = private.Key
	moved.Start(flags...)
	report, _ := moved.Doctor()
	for _, said := range []string{moved.Process().Stdout.String(), report} {
		w.says(strings.Join(strings.Fields(said), " "), "Sui registers only P-256 keys; keep this key")
		if strings.Contains(strings.ToLower(said), "send ") {
			t.Errorf("it asks for funds:\n%s", said)
		}
	}
	if moved.ID != private.ID {
		t.Errorf("the key of %s has become that of %s", private.ID, moved.ID)
	}
}
