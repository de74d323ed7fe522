package local

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
)

// keepAnnounced announces the node again whenever its profile, such as its addresses, differs from the ledger's.
func (l *Ledger) keepAnnounced() {
	var logLimit throttle
	wait := backoff{limit: 2 * l.link.peerTimeout}
	for {
		err := l.announce(l.life)
		if err == nil {
			wait.reset()
			if !sleep(l.life, l.link.peerTimeout/4) {
				return
			}
			continue
		}
		if !wait.sleep(l.life) {
			return
		}
		// If the ledger already lists this node, followFounder's warning that the founder is away is enough.
		listed := l.view().Profile(l.self) != nil
		if (!listed || !errors.Is(err, chain.ErrUnavailable)) && wait.last == wait.limit && logLimit.allow() {
			log.Warnf("cannot announce this node yet, and will keep trying: %v", err)
		}
	}
}

// announce sends the node's profile, unless the ledger already has it and the node's version of the rules.
func (l *Ledger) announce(ctx context.Context) error {
	profile := l.identity.profile(l.self)
	if view := l.view(); sameProfile(profile, view.Profile(l.self)) && !view.NeedsRulesAnnounced(l.self, l.link.rules) {
		return nil
	}
	call := &pb.Transaction_Announce{}
	tx := &pb.Transaction{Call: call}
	_, _, err := l.account.executeWith(ctx, tx, func() (err error) {
		if call.Announce, err = rules.NewAnnounce(l.key, l.possession(), profile, tx); err == nil {
			call.Announce.Rules = l.link.rules
		}
		return err
	})
	return err
}

// sameProfile compares profiles without the order of their addresses, which a host may list differently each time.
func sameProfile(a, b *pb.Profile) bool {
	return b != nil && a.Name == b.Name && a.Capacity == b.Capacity && bytes.Equal(a.BlsKey, b.BlsKey) && bytes.Equal(a.Account, b.Account) &&
		len(a.Addrs) == len(b.Addrs) && !slices.ContainsFunc(a.Addrs, func(addr []byte) bool { return !hasAddr(b, addr) })
}
