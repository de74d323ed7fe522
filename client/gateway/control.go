package gateway

import (
	"errors"
	"strings"
	"sync/atomic"

	"github.com/walrusd/walrusd/codec"
)

// Control changes the token and the block list of a running gateway. Give a new one to New as Config.Control.
// Requests that have passed those checks go on. It is safe for concurrent use.
type Control struct {
	// token is the hash of the token, or nil. Comparing hashes does not reveal the token's length.
	token   atomic.Pointer[[]byte]
	blocked atomic.Pointer[map[codec.BlobID]bool]
}

// SetToken replaces Config.Token. It refuses an empty one, so no change opens a gateway. After an error the old
// token still holds.
func (c *Control) SetToken(token string) error {
	if token == "" || strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return errors.New("the token must be one word of printable ASCII, as from `openssl rand -hex 32`")
	}
	c.token.Store(new(hash(token)))
	return nil
}

// SetBlocklist replaces Config.Blocklist.
func (c *Control) SetBlocklist(ids []codec.BlobID) {
	blocked := make(map[codec.BlobID]bool, len(ids))
	for _, id := range ids {
		blocked[id] = true
	}
	c.blocked.Store(&blocked)
}

func (c *Control) blocks(id codec.BlobID) bool { return (*c.blocked.Load())[id] }
