package rules

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/commit"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
)

const (
	// maxEras bounds the eras of one history.
	maxEras = 1 << 16
	// maxUnheld bounds the eras that a process remembers beyond its own history, since a former voter can sign any number.
	maxUnheld = 1 << 12
)

// ErrUnknownEra means that a header cannot be checked without the headers that changed the voters before it.
var ErrUnknownEra = errors.New("a log header is signed by voters that this node has not heard of")

// voters is a parsed pb.Voters.
type voters struct {
	Voters         []peer.ID
	Administrators []chain.Address
}

func parseVoters(wire *pb.Voters) (*voters, error) {
	count, v := len(wire.Voters), &voters{}
	if count != 1 && (count < MinVoters || count > maxVoters) || len(wire.Administrators) > maxAdministrators {
		return nil, fmt.Errorf("a network cannot have %d voters and %d administrators", count, len(wire.Administrators))
	}
	for _, voter := range wire.Voters {
		id, err := peer.IDFromBytes(voter.PeerId)
		if err != nil || slices.Contains(v.Voters, id) {
			return nil, errors.New("a voter has a bad peer ID, or is listed twice")
		}
		v.Voters = append(v.Voters, id)
	}
	for _, a := range wire.Administrators {
		if !areIDs(a.Account) {
			return nil, errors.New("an administrator has a bad account")
		}
		v.Administrators = append(v.Administrators, chain.Address(a.Account))
	}
	return v, nil
}

// Era is a stretch of the log with the same voters and administrators. The voters of each era sign the header
// that begins the next, so anyone can check the present voters from the genesis. It never changes.
type Era struct {
	*voters
	// Hash is that of Start, the header that began the era. Both are zero, and Parent is nil, for the first.
	Hash   []byte
	Start  Header
	Parent *Era
	// Group is nil if the era has a sole voter, which signs with soleKey.
	Group   *commit.Group
	soleKey crypto.PubKey
	depth   int
}

// Sole returns the sole voter, or "" if there are several.
func (e *Era) Sole() peer.ID {
	if e.Group != nil {
		return ""
	}
	return e.Voters[0]
}

// SignsWith reports whether key is that of the sole voter.
func (e *Era) SignsWith(key crypto.PrivKey) bool {
	return e.Group == nil && e.soleKey.Equals(key.GetPublic())
}

// Follows reports whether e is earlier, or comes after it in one history.
func (e *Era) Follows(earlier *Era) bool {
	for e.depth > earlier.depth {
		e = e.Parent
	}
	return bytes.Equal(e.Hash, earlier.Hash)
}

// Since returns the eras after the one with that hash, up to e and oldest first. If that is not one before e,
// it returns all but the first.
func (e *Era) Since(hash []byte) (later []*Era) {
	for ; e.Parent != nil && !bytes.Equal(e.Hash, hash); e = e.Parent {
		later = append(later, e)
	}
	slices.Reverse(later)
	return later
}

// eras has the eras whose first header has been checked.
type eras struct {
	first *Era

	mu    sync.Mutex // guards known and own
	known map[string]*Era
	// own is the newest era of the history that this process holds. It and those before it are never forgotten.
	own *Era
}

// Era returns the era with that hash, or nil if it is not known.
func (n *Network) Era(hash []byte) *Era {
	if len(hash) == 0 {
		return n.eras.first
	}
	n.eras.mu.Lock()
	defer n.eras.mu.Unlock()
	return n.eras.known[string(hash)]
}

// Hold marks an era as the newest of this process's own history.
func (n *Network) Hold(era *Era) {
	n.eras.mu.Lock()
	defer n.eras.mu.Unlock()
	n.eras.own = era
}

// withNext sets Next in a header that has been checked.
func (n *Network) withNext(h Header) (Header, error) {
	if h.Next = h.Signers; len(h.NextVoters) == 0 {
		return h, nil
	}
	if h.Next = n.Era(h.Hash[:]); h.Next != nil {
		return h, nil
	}
	era, err := n.newEra(h)
	if err == nil {
		h.Next, err = n.eras.add(era)
	}
	if err != nil {
		return Header{}, fmt.Errorf("log entry %d: %w", h.Height, err)
	}
	return h, nil
}

func (n *Network) newEra(h Header) (*Era, error) {
	var wire pb.Voters
	era := &Era{Hash: h.Hash[:], Start: h, Parent: h.Signers, depth: h.Signers.depth + 1}
	err := proto.Unmarshal(h.NextVoters, &wire)
	if err == nil {
		era.voters, err = parseVoters(&wire)
	}
	switch {
	case err != nil:
	case era.depth > maxEras:
		err = errors.New("the voters have changed too often")
	case len(era.Voters) > 1:
		keys := make([][]byte, len(wire.Voters))
		for i, voter := range wire.Voters {
			keys[i] = voter.Key
		}
		era.Group, err = commit.NewGroup(h.Hash, h.Height+1, keys)
	case era.Voters[0] == n.Founder && len(wire.Voters[0].Key) == 0:
		era.soleKey = n.founderKey
	default:
		era.soleKey, err = crypto.UnmarshalEd25519PublicKey(wire.Voters[0].Key)
	}
	return era, err
}

// add remembers an era, and returns the one value that stands for it. When there are too many, it forgets all
// that are neither of this process's history nor of the new era's.
func (e *eras) add(era *Era) (*Era, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if known := e.known[string(era.Hash)]; known != nil {
		return known, nil
	}
	if e.own != nil && era.depth > e.own.depth+maxUnheld {
		return nil, errors.New("the voters have changed too often since this node's last entry")
	}
	own := cmp.Or(e.own, e.first)
	if e.known == nil || len(e.known) >= own.depth+era.depth+maxUnheld {
		e.known = map[string]*Era{}
		for _, kept := range slices.Concat(own.Since(nil), era.Since(nil)) {
			e.known[string(kept.Hash)] = kept
		}
	}
	e.known[string(era.Hash)] = era
	return era, nil
}
