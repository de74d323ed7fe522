//go:build interop

package suitest

import (
	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
)

// Committee is the current committee as the official WalrusClient reads it.
type Committee struct {
	Epoch   chain.Epoch
	Shards  int
	Members []struct {
		ID      chain.NodeID
		Shards  []codec.ShardIndex
		Key     []byte
		Address string
	}
}

// OfficialCommittee has the official client read the committee from the first endpoint.
func (s *StandIn) OfficialCommittee() (c Committee) {
	s.t.Helper()
	s.do("officialCommittee", nil, &c)
	return c
}

// Commands spells out the commands of a transaction that was sent, with all their arguments.
func (s *StandIn) Commands(tx chain.Digest) (commands []string) {
	s.t.Helper()
	s.do("commandsOf", tx, &commands)
	return commands
}

// OfficialRegister is Commands for what the official client builds to register data.
func (s *StandIn) OfficialRegister(owner chain.Address, data []byte, epochs uint32, deletable bool) (commands []string) {
	s.t.Helper()
	s.do("officialRegister", object{"owner": owner, "data": data, "epochs": epochs, "deletable": deletable}, &commands)
	return commands
}

// OfficialCertify is Commands for what the official client builds from each
// member's signature of msg, which is nil for one that did not sign.
func (s *StandIn) OfficialCertify(blob chain.Blob, msg []byte, signatures [][]byte) (commands []string) {
	s.t.Helper()
	s.do("officialCertify", object{
		"blobID": blob.BlobID, "object": blob.ID, "deletable": blob.Deletable, "message": msg, "signatures": signatures,
	}, &commands)
	return commands
}

// Registered is what the official client made of a registration.
type Registered struct {
	Object chain.ObjectID
	Digest chain.Digest
	// Nonce is the secret whose hash is in the transaction's first input.
	Nonce []byte
}

// RunOfficialRegister has the official client register a deletable blob with attributes and tip an address, in
// one transaction over gRPC-web. The wallet must be Ed25519.
func (s *StandIn) RunOfficialRegister(w *chain.Wallet, data []byte, attributes map[string]string, to chain.Address, mist uint32) (r Registered) {
	s.t.Helper()
	s.do("officialRunRegister", object{"secret": w.Text(), "data": data, "attributes": attributes, "tip": object{"to": to, "mist": mist}}, &r)
	return r
}

// RunOfficialCertify has the official client certify such a blob and set more attributes. It returns all that
// the client then reads.
func (s *StandIn) RunOfficialCertify(w *chain.Wallet, blob chain.Blob, msg []byte, signatures [][]byte, attributes map[string]string) (all map[string]string) {
	s.t.Helper()
	s.do("officialRunCertify", object{
		"secret": w.Text(), "blobID": blob.BlobID, "object": blob.ID, "message": msg, "signatures": signatures, "attributes": attributes,
	}, &all)
	return all
}
