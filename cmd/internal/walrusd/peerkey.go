package walrusd

import (
	"fmt"

	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/walrusd/walrusd/p2p"
)

// loadOrCreateKey makes a missing key P-256 for Sui, which takes no other kind, and Ed25519 for a
// private network, because not every libp2p library can connect to a P-256 one.
func loadOrCreateKey(path string, onSui bool) (key crypto.PrivKey, created bool, err error) {
	load := p2p.LoadOrCreateEd25519Key
	if onSui {
		load = p2p.LoadOrCreateKey
	}
	if key, created, err = load(path); created {
		fmt.Printf("Created the key %s. Back it up: it is the node's one secret.\n", path)
	}
	return key, created, err
}

// checkKeyForSui fails if a node with this key cannot be registered. An ECDSA key that loads is P-256.
func checkKeyForSui(key crypto.PubKey) error {
	if key.Type() == crypto.ECDSA {
		return nil
	}
	return fmt.Errorf("its peer key is %v, and Sui registers only P-256 keys; keep this key, and start with a new "+
		"--data-dir and a --peer-key file that does not exist yet, for walrusd to make one", key.Type())
}
