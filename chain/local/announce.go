package local

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"time"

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
			if !l.awaitRoster(l.link.peerTimeout / 4) {
				return
			}
			continue
		}
		if !wait.sleep(l.life) {
			return
		}
		// If the ledger already lists this node, the health report's word that the voters are away is enough.
		listed := l.view().Profile(l.self) != nil
		if (!listed || !errors.Is(err, chain.ErrUnavailable)) && wait.last == wait.limit && logLimit.allow() {
			log.Warnf("cannot announce this node yet, and will keep trying: %v", err)
		}
	}
}

// awaitRoster waits for limit, or until the ledger asks for the node's voter key. It returns false once the ledger is closed.
func (l *Ledger) awaitRoster(limit time.Duration) bool {
	for end, tip := time.After(limit), l.db.Tip(); ; {
		select {
		case <-tip.Superseded:
			if tip = l.db.Tip(); tip.NeedsAnnouncement(l.self, l.link.rules) {
				return true
			}
		case <-end:
			return true
		case <-l.life.Done():
			return false
		}
	}
}

// announce sends the node's profile, rules and voter key, unless the ledger has them. A node that has fetched its
// ledger anew sends them regardless. The entry with that transaction is later than any that the node can have
// signed or voted on before, so once others have made it, the node may sign again.
func (l *Ledger) announce(ctx context.Context) error {
	profile := l.identity.profile(l.self)
	restoring := l.db.Restoring() && l.era().Sole() != l.self
	if view := l.view(); !restoring && sameProfile(profile, view.Profile(l.self)) && !view.NeedsAnnouncement(l.self, l.link.rules) {
		return nil
	}
	call := &pb.Transaction_Announce{}
	tx := &pb.Transaction{Call: call}
	result, _, err := l.account.executeWith(ctx, tx, func() (err error) {
		if call.Announce, err = rules.NewAnnounce(l.key, l.possession(), profile, tx); err == nil {
			call.Announce.Rules = l.link.rules
		}
		// A node that became a voter by this entry and then crashed could not vote until there was another.
		if err == nil && !restoring {
			err = rules.AddVoterKey(call.Announce, l.self, l.voterKey)
		}
		return err
	})
	if err == nil && restoring {
		waiting, cancel := context.WithTimeout(ctx, l.link.peerTimeout)
		defer cancel()
		if _, err = l.awaitHeight(waiting, result.GetHeight()); err == nil {
			err = l.db.Restored()
		}
		if err == nil {
			return l.announce(ctx)
		}
	}
	return err
}

// sameProfile compares profiles without the order of their addresses, which a host may list differently each time.
func sameProfile(a, b *pb.Profile) bool {
	return b != nil && a.Name == b.Name && a.Capacity == b.Capacity && bytes.Equal(a.BlsKey, b.BlsKey) && bytes.Equal(a.Account, b.Account) &&
		len(a.Addrs) == len(b.Addrs) && !slices.ContainsFunc(a.Addrs, func(addr []byte) bool { return !hasAddr(b, addr) })
}
