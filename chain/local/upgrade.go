package local

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
)

// Upgrade moves the network to the newest rules that this program knows, and returns their version. That
// cannot be undone. It fails with chain.ErrNotAllowed, naming the nodes, unless every admitted node tells the
// founder that it knows those rules. A network that has them already is left as it is. Only an administrator may call it.
func (a *Account) Upgrade(ctx context.Context) (uint32, error) {
	_, _, err := a.execute(ctx, &pb.Transaction{Upgrade: rules.Encode(&pb.Upgrade{Rules: rules.Newest})})
	if errors.Is(err, rules.ErrMalformed) { // the first release has no such call
		err = fmt.Errorf("%w: the founder %s runs an older walrusd; upgrade it and every other admitted node, and try again", chain.ErrNotAllowed, a.ledger.Founder())
	}
	if err != nil {
		return 0, err
	}
	return rules.Newest, nil
}

// knownRules has the newest version of the rules that each node knows, or zero if the node did not answer.
type knownRules map[peer.ID]uint32

// askRules asks the admitted nodes which rules they know if tx is the founder's upgrade, and otherwise
// returns nil. The state cannot tell: the first rules do not record it, and a node may have been downgraded.
func (s *sequencer) askRules(ctx context.Context, tx *rules.Transaction) knownRules {
	view := s.view()
	if version := tx.Upgrade.GetRules(); version <= view.State.Rules || version > rules.Newest || !slices.Contains(view.State.Administrators, tx.From) {
		return nil
	}
	req := s.link.addressed(&pb.Request{Call: &pb.Request_GetVersion{GetVersion: &pb.GetVersion{}}})
	peers := s.restorer.admitted()
	versions := make([]uint32, len(peers))
	s.link.callEach(ctx, peers, req, func(i int, resp *pb.Response, err error) {
		// The first release refuses the call as malformed.
		if err == nil && (resp.Code == pb.Code_OK || resp.Code == pb.Code_MALFORMED) {
			versions[i] = rules.Version(resp.Rules)
		}
	})
	known := knownRules{s.self: s.link.rules}
	for i, id := range peers {
		known[id] = versions[i]
	}
	return known
}

// check refuses an upgrade that one of the admitted nodes might not follow.
func (k knownRules) check(admitted []peer.ID, version uint32) error {
	var old, silent []peer.ID
	for _, id := range admitted {
		if k[id] == 0 {
			silent = append(silent, id)
		} else if k[id] < version {
			old = append(old, id)
		}
	}
	var reasons []string
	if len(old) > 0 {
		reasons = append(reasons, "An older walrusd runs on "+rules.ListPeers(old)+": upgrade it there")
	}
	if len(silent) > 0 {
		reasons = append(reasons, "There is no answer from "+rules.ListPeers(silent)+": start each with this release, or `walrus retire` one that is gone for good")
	}
	if len(reasons) == 0 {
		return nil
	}
	return fmt.Errorf("%w: every admitted node must be able to follow version %d of the rules, so nothing was changed. %s", chain.ErrNotAllowed, version, strings.Join(reasons, ". "))
}

// refuseOldRules returns a refusal if the caller cannot execute the rules at that header. Such a caller must
// get neither log nor snapshot: the first release would misread a snapshot, and delete kept blobs as expired.
func (x *exchange) refuseOldRules(header rules.Header) *pb.Response {
	if header.Rules <= x.rules {
		return nil
	}
	resp := rules.Refusal(fmt.Errorf("%w: this network follows version %d of the ledger's rules, and your node knows only version %d; upgrade walrusd, and leave its data as it is",
		chain.ErrNotAllowed, header.Rules, x.rules))
	resp.Header = header.Signed
	return resp
}

// replicaRefusal is refusal for a response to Follow or GetSnapshot. It returns rules.ErrNewerRules if a
// signed header proves that this program is too old for the network.
func (k *link) replicaRefusal(ctx context.Context, from peer.ID, resp *pb.Response) error {
	if err := k.checkAccess(from, resp); err != nil {
		return err
	}
	if resp.Code == pb.Code_NOT_ALLOWED {
		if header, err := k.parseHeader(ctx, from, resp.Header); err == nil && header.CheckRules() != nil {
			return header.CheckRules()
		}
	}
	return refusal(resp)
}
