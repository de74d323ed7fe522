package rules

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
	"google.golang.org/protobuf/proto"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/codec"
)

// maxNodes bounds the nodes in a roster from a peer. It is above the most that the rules allow: the active
// set, three committees, the founder, and the idle nodes with those about to become idle.
const maxNodes = 1024

// View is the state at one height, without the objects. It never changes.
type View struct {
	State *chain.State
	// Wire is State as it is sent, roster included.
	Wire *pb.State

	roster *roster
}

// roster is the nodes and committees. They change rarely, and cost much more
// to decode than the rest of a View.
type roster struct {
	raw, digest             []byte
	previous, current, next *chain.Committee
	others                  []chain.Member
	members                 map[peer.ID]chain.Member
	nodes                   map[peer.ID]*pb.Node
	// voters is nil before the rules Voting.
	voters   *voters
	capacity uint64 // known only to a Machine
}

// cachedRoster returns the machine's roster, which it builds anew after nodes or committees have changed.
func (m *Machine) cachedRoster() *roster {
	if m.roster == nil {
		nodes := slices.SortedFunc(maps.Values(m.nodes), func(a, b *pb.Node) int { return bytes.Compare(a.Id, b.Id) })
		r, err := parseRoster(m.net.Shards, Encode(&pb.Roster{Nodes: nodes, Previous: m.previous, Current: m.current, Next: m.next, Voters: m.system.Voters}))
		if err != nil {
			panic(fmt.Errorf("damaged roster: %w", err))
		}
		r.capacity = m.capacity()
		m.roster = r
	}
	return m.roster
}

// View returns the present state.
func (m *Machine) View() *View {
	r := m.cachedRoster()
	wire := &pb.State{
		Epoch: m.system.Epoch, Changing: m.system.Changing, EpochStart: m.epochStart(),
		Used: m.used(m.system.Epoch), RosterDigest: r.digest, Roster: r.raw, Rules: m.system.Rules, Closed: m.system.Closed,
	}
	if r.capacity != unlimited {
		wire.Capacity = r.capacity
	}
	return m.net.view(wire, r)
}

// ParseView reads a state that a peer sent. If the roster's digest is that of known, which may be nil, the
// peer need not have sent the roster, and known's is used.
func (n *Network) ParseView(wire *pb.State, known *View) (*View, error) {
	var r *roster
	if known != nil && bytes.Equal(known.roster.digest, wire.GetRosterDigest()) {
		r = known.roster
	} else {
		var err error
		if r, err = parseRoster(n.Shards, wire.GetRoster()); err != nil {
			return nil, fmt.Errorf("bad roster: %w", err)
		}
	}
	if r.current.Epoch != chain.Epoch(wire.Epoch) {
		return nil, errors.New("bad roster: its committee is of another epoch")
	}
	wire.RosterDigest, wire.Roster = r.digest, r.raw
	return n.view(wire, r), nil
}

func (n *Network) view(wire *pb.State, r *roster) *View {
	v := r.voters
	if v == nil {
		v = &voters{Voters: []peer.ID{n.Founder}}
		if founder := r.nodes[n.Founder]; founder != nil {
			v.Administrators = []chain.Address{chain.Address(founder.Profile.Account)}
		}
	}
	return &View{Wire: wire, roster: r, State: &chain.State{
		Voters: v.Voters, Administrators: v.Administrators,
		Network: n.ID, Shards: n.Shards, EpochDuration: n.EpochDuration, MaxEpochsAhead: n.MaxEpochsAhead,
		Epoch: chain.Epoch(wire.Epoch), Changing: wire.Changing, EpochStart: time.UnixMilli(wire.EpochStart),
		Previous: r.previous, Current: r.current, Next: r.next, Others: r.others,
		Capacity: wire.Capacity, Used: wire.Used, Rules: Version(wire.Rules), Closed: wire.Closed,
	}}
}

// Member returns any node on the ledger, with its shards in the current epoch.
func (v *View) Member(id peer.ID) (chain.Member, bool) {
	m, ok := v.roster.members[id]
	return m, ok
}

// Members returns all nodes on the ledger.
func (v *View) Members() []chain.Member {
	return slices.Concat(v.State.Current.Members, v.State.Others)
}

// Profile returns what a node last announced, or nil.
func (v *View) Profile(id peer.ID) *pb.Profile { return v.roster.nodes[id].GetProfile() }

// NeedsAnnouncement reports whether the ledger lacks something that a node's announcement would add: that it
// knows that version of the rules, or its voter key.
func (v *View) NeedsAnnouncement(id peer.ID, version uint32) bool {
	node := v.roster.nodes[id]
	return v.State.Rules >= keeping && node.GetRules() != version || v.State.Rules >= Voting && node.GetStake() > 0 && node.VoterKey == nil
}

// Trusts reports whether a peer is a voter, is admitted, or is in the previous, current or next committee.
func (v *View) Trusts(id peer.ID) bool {
	s := v.State
	return v.roster.nodes[id].GetStake() > 0 || slices.Contains(s.Voters, id) ||
		slices.ContainsFunc([]*chain.Committee{s.Previous, s.Current, s.Next}, func(c *chain.Committee) bool { return !c.ShardsOf(id).Empty() })
}

// VoterKey returns the key with which a node votes, or nil if the ledger has none.
func (v *View) VoterKey(id peer.ID) []byte { return v.roster.nodes[id].GetVoterKey() }

func parseRoster(shards int, raw []byte) (*roster, error) {
	var wire pb.Roster
	if err := proto.Unmarshal(raw, &wire); err != nil {
		return nil, err
	}
	if wire.Current == nil || len(wire.Nodes) > maxNodes {
		return nil, errors.New("no committee, or too many nodes")
	}
	digest := Hash("roster", raw)
	r := &roster{raw: raw, digest: digest[:], members: map[peer.ID]chain.Member{}, nodes: map[peer.ID]*pb.Node{}}
	nodes := map[string]chain.Member{}
	for _, node := range wire.Nodes {
		member, err := parseNode(node)
		if err != nil {
			return nil, err
		}
		nodes[string(node.Id)] = member
		r.members[member.PeerID], r.nodes[member.PeerID] = member, node
	}
	var errs [4]error
	if wire.Voters != nil {
		r.voters, errs[3] = parseVoters(wire.Voters)
	}
	r.previous, errs[0] = parseCommittee(shards, wire.Previous, nodes)
	r.current, errs[1] = parseCommittee(shards, wire.Current, nodes)
	r.next, errs[2] = parseCommittee(shards, wire.Next, nodes)
	if err := errors.Join(errs[:]...); err != nil {
		return nil, err
	}
	for _, member := range r.current.Members {
		r.members[member.PeerID] = member
	}
	for _, node := range wire.Nodes {
		if findMember(wire.Current.Seats, node.Id) == nil {
			r.others = append(r.others, nodes[string(node.Id)])
		}
	}
	return r, nil
}

func parseNode(node *pb.Node) (chain.Member, error) {
	id, err := peer.IDFromBytes(node.PeerId)
	if err != nil || node.Profile == nil || !bytes.Equal(node.Id, nodeID(id)) {
		return chain.Member{}, errors.New("a node has a bad ID or no profile")
	}
	if err := CheckProfile(node.Profile); err != nil {
		return chain.Member{}, err
	}
	key, err := parseKey(node.Profile.BlsKey)
	return chain.Member{
		ID: chain.NodeID(node.Id), Name: node.Profile.Name, PeerID: id, Addrs: ParseAddrs(node.Profile.Addrs),
		Key: key, Stake: node.Stake, Retired: node.Retired, Capacity: node.Profile.Capacity,
	}, err
}

// ParseAddrs skips what it cannot read: a newer peer may know more transports.
func ParseAddrs(raw [][]byte) (addrs []multiaddr.Multiaddr) {
	for _, b := range raw {
		if addr, err := multiaddr.NewMultiaddrBytes(b); err == nil {
			addrs = append(addrs, addr)
		}
	}
	return addrs
}

func parseCommittee(shards int, wire *pb.Committee, nodes map[string]chain.Member) (*chain.Committee, error) {
	if wire == nil {
		return nil, nil
	}
	c := &chain.Committee{Epoch: chain.Epoch(wire.Epoch), Shards: shards}
	owned := make([]bool, shards)
	for i, stored := range wire.Seats {
		member, known := nodes[string(stored.Node)]
		if !known || len(stored.Shards) == 0 || i > 0 && bytes.Compare(wire.Seats[i-1].Node, stored.Node) >= 0 {
			return nil, errors.New("a committee member is unknown, without shards, or out of order")
		}
		for _, shard := range stored.Shards {
			if shard >= uint32(shards) || owned[shard] {
				return nil, fmt.Errorf("shard %d does not exist, or has two owners", shard)
			}
			owned[shard] = true
		}
		var err error
		if member.Key, err = parseKey(stored.BlsKey); err != nil {
			return nil, err
		}
		member.Shards = shardSet(stored)
		c.Members = append(c.Members, member)
	}
	if shard := slices.Index(owned, false); shard >= 0 {
		return nil, fmt.Errorf("shard %d has no owner", shard)
	}
	return c, nil
}

func shardSet(member *pb.Seat) codec.ShardSet {
	shards := make([]codec.ShardIndex, len(member.Shards))
	for i, shard := range member.Shards {
		shards[i] = codec.ShardIndex(shard)
	}
	return codec.NewShardSet(shards...)
}

// ParseStorage reads the reservation of an object that a peer sent.
func ParseStorage(o *pb.Object) (chain.Storage, error) {
	s := o.GetStorage()
	if !areIDs(s.GetId()) {
		return chain.Storage{}, errors.New("the ledger's answer holds no well-formed reservation")
	}
	return chain.Storage{ID: chain.ObjectID(s.Id), Start: chain.Epoch(s.Start), End: chain.Epoch(s.End), Size: s.Size}, nil
}

// ParseBlob reads a blob object that a peer sent.
func ParseBlob(o *pb.Object) (chain.Blob, error) {
	storage, err := ParseStorage(o)
	b := o.GetBlob()
	if err != nil || !areIDs(o.Id, b.GetBlobId()) || int64(b.Size) < 0 {
		return chain.Blob{}, errors.New("the ledger's answer holds no well-formed blob object")
	}
	return chain.Blob{
		ID: chain.ObjectID(o.Id), BlobID: codec.BlobID(b.BlobId), Size: int64(b.Size), Storage: storage, Deletable: b.Deletable,
		RegisteredEpoch: chain.Epoch(b.RegisteredEpoch), CertifiedEpoch: chain.Epoch(b.CertifiedEpoch), Kept: isKept(o),
	}, nil
}
