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

// keepAnnounced keeps the node's record on the ledger in step with the node.
func (l *Ledger) keepAnnounced() {
	var quiet throttle
	wait := backoff{limit: 2 * l.link.patience}
	for {
		err := l.announce(l.life)
		if err == nil {
			wait.reset()
			if !sleep(l.life, l.link.patience/4) {
				return
			}
			continue
		}
		if !wait.sleep(l.life) {
			return
		}
		// A node that is on the ledger has no need to repeat that the founder is away.
		listed := l.view().Profile(l.self) != nil
		if (!listed || !errors.Is(err, chain.ErrUnavailable)) && wait.last == wait.limit && quiet.pass() {
			log.Warnf("cannot announce this node yet, and will keep trying: %v", err)
		}
	}
}

// announce sends the node's profile if the ledger has another.
func (l *Ledger) announce(ctx context.Context) error {
	profile := l.identity.profile(l.self)
	if view := l.view(); sameProfile(profile, view.Profile(l.self)) && !view.LacksRules(l.self, l.link.rules) {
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

// sameProfile ignores the order of addresses, which a host need not keep.
func sameProfile(a, b *pb.Profile) bool {
	return b != nil && a.Name == b.Name && a.Capacity == b.Capacity && bytes.Equal(a.BlsKey, b.BlsKey) && bytes.Equal(a.Account, b.Account) &&
		len(a.Addrs) == len(b.Addrs) && !slices.ContainsFunc(a.Addrs, func(addr []byte) bool { return !hasAddr(b, addr) })
}
