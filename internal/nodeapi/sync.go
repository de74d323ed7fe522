package nodeapi

import (
	"encoding/base64"
	"fmt"
	"slices"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/bcs"
)

const (
	// maxSyncCount is production's limit on the slivers asked for.
	maxSyncCount = 100_000
	// maxSyncRequest is above the size of a request, which is fixed.
	maxSyncRequest = 256
	// syncPage bounds a reply, unless its one sliver is larger. The caller goes on after a short page.
	syncPage = 8 << 20
)

// memberWithKey returns the member of a committee that has that BLS key. The committee may be nil.
func memberWithKey(committee *chain.Committee, key chain.PublicKey) (chain.Member, bool) {
	if committee != nil {
		if i := slices.IndexFunc(committee.Members, func(m chain.Member) bool { return m.Key == key }); i >= 0 {
			return committee.Members[i], true
		}
	}
	return chain.Member{}, false
}

// authenticate returns the request of a shard's present owner.
func (q *request) authenticate() (sync syncRequest, err error) {
	header := q.r.Header.Get("Authorization")
	if header == "" {
		return sync, fmt.Errorf("%w: the Authorization header must have the caller's BLS key, in base64", errNoKey)
	}
	raw, badText := base64.StdEncoding.DecodeString(header)
	key, badKey := chain.ParsePublicKey(raw)
	if badText != nil || badKey != nil {
		return sync, fmt.Errorf("%w: the Authorization header is not a BLS key in base64", errBadRequest)
	}
	body, err := q.readBody(maxSyncRequest, errUndecodable)
	if err != nil {
		return sync, err
	}
	state := q.Service.State()
	if !slices.ContainsFunc([]*chain.Committee{state.Previous, state.Current, state.Next}, func(c *chain.Committee) bool {
		_, found := memberWithKey(c, key)
		return found
	}) {
		return sync, fmt.Errorf("%w: that key is no member's", errUnauthorized)
	}
	sync, err = parseSync(key, body)
	switch owner, _ := memberWithKey(state.Current, key); {
	case err != nil:
	case sync.epoch != state.Epoch:
		err = epochError{uint32(sync.epoch), uint32(state.Epoch)}
	case !owner.Shards.Has(sync.first.Shard):
		err = fmt.Errorf("%w: shard %d is not the caller's", errUnauthorized, sync.first.Shard)
	case sync.count > maxSyncCount:
		err = fmt.Errorf("%w: ask for at most %d", errTooManySlivers, maxSyncCount)
	}
	return sync, err
}

func (q *request) syncShard() error {
	sync, err := q.authenticate()
	if err != nil {
		return err
	}
	var page bcs.Buffer
	var count uint64
	var full error
	err = q.Service.Sync(q.ctx, q.caller, sync.first, sync.epoch, func(id codec.BlobID, data []byte) bool {
		if count == sync.count || count > 0 && len(page)+len(data) > syncPage {
			return false
		}
		if full = q.reserve(2 * (len(data) + framing)); full != nil { // the page grows by copying
			return false
		}
		frame := Sliver{id, sync.first.Axis, sync.first.Shard}.frame(len(data), q.shards)
		page, count = page.ID(id).U8(uint8(sync.first.Axis)).Raw(frame.head).Raw(data).Raw(frame.tail), count+1
		return true
	})
	// An empty page ends the transfer, so it must not stand for a failure.
	if count == 0 && err != nil {
		return err
	} else if count == 0 && full != nil {
		return full
	}
	return q.writeBCS(bcs.Buffer{}.U8(0).Len(int(count)), page)
}
