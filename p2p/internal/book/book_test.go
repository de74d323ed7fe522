package book

import (
	"fmt"
	"testing"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/record"
	ma "github.com/multiformats/go-multiaddr"
	"pgregory.net/rapid"
)

var (
	public   = ma.StringCast("/ip4/192.0.0.130/tcp/1")
	private  = ma.StringCast("/ip4/10.0.0.2/tcp/1")
	loopback = ma.StringCast("/ip4/127.0.0.1/tcp/1")
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

type signer struct {
	id  peer.ID
	key crypto.PrivKey
}

func newSigner() signer {
	key, _, err := crypto.GenerateEd25519Key(nil)
	return signer{must(peer.IDFromPrivateKey(must(key, err))), key}
}

func (s signer) sign(seq uint64) []byte {
	return must(must(record.Seal(&peer.PeerRecord{PeerID: s.id, Seq: seq, Addrs: []ma.Multiaddr{public, private, loopback}}, s.key)).Marshal())
}

func TestForgeriesAreRefused(t *testing.T) {
	victim, b := newSigner(), New()
	altered := victim.sign(1)
	altered[len(altered)-1] ^= 1
	for _, signed := range [][]byte{signer{victim.id, newSigner().key}.sign(1), altered, nil, make([]byte, MaxRecord+1)} {
		if added, err := b.Add(signed, public); added || err == nil {
			t.Errorf("took %x", signed)
		}
	}
}

func TestLocalAddressesStayLocal(t *testing.T) {
	for via, want := range map[string]int{public.String(): 1, private.String(): 2, loopback.String(): 3, private.String() + "/p2p-circuit": 1} {
		s, b := newSigner(), New()
		must(b.Add(s.sign(1), ma.StringCast(via)))
		if addrs, _ := b.Lookup(s.id); len(addrs) != want {
			t.Errorf("through %s: %v", via, addrs)
		}
	}
}

func TestStrangersCannotPushMembersOut(t *testing.T) {
	member, b := newSigner(), New()
	b.SetMembers(map[peer.ID]bool{member.id: true})
	must(b.Add(member.sign(1), public))
	for range maxStrangers + 5 {
		must(b.Add(newSigner().sign(1), public))
	}
	records, _ := b.Since(0, 1<<20)
	if len(records) != 1 || len(b.entries) != maxStrangers+1 || len(b.digests) != len(b.entries) {
		t.Errorf("passes on %d and holds %d", len(records), len(b.entries))
	}
}

func TestFollowerEndsWithEveryMembersNewestRecord(t *testing.T) {
	signers := []signer{newSigner(), newSigner(), newSigner()}
	rapid.Check(t, func(t *rapid.T) {
		source, follower, cursor := New(), New(), uint64(0)
		newest, members := map[peer.ID]uint64{}, map[peer.ID]bool{}
		pull := func() int {
			var records [][]byte
			records, cursor = source.Since(cursor, 300) // room for one
			for _, signed := range records {
				must(follower.Add(signed, public))
			}
			return len(records)
		}
		for step := range rapid.IntRange(0, 12).Draw(t, "steps") {
			switch s := signers[rapid.IntRange(0, 2).Draw(t, fmt.Sprint("peer", step))]; rapid.IntRange(0, 2).Draw(t, "action") {
			case 0:
				seq := rapid.Uint64Range(1, 5).Draw(t, "seq")
				must(source.Add(s.sign(seq), public))
				newest[s.id] = max(newest[s.id], seq)
			case 1:
				next := map[peer.ID]bool{s.id: true}
				for p := range members {
					next[p] = true
				}
				members = next
				source.SetMembers(members)
			default:
				pull()
			}
		}
		for more := true; more; {
			more = pull() > 0
		}
		for _, s := range signers {
			if _, seq := follower.Lookup(s.id); members[s.id] && seq != newest[s.id] || !members[s.id] && seq != 0 {
				t.Fatalf("has record %d, and the newest is %d", seq, newest[s.id])
			}
		}
	})
}

func FuzzBook(f *testing.F) {
	s, b := newSigner(), New()
	must(b.Add(s.sign(1), public))
	f.Add(s.sign(1))
	f.Add(must(b.Marshal(Saved{Peers: []peer.AddrInfo{{ID: s.id, Addrs: []ma.Multiaddr{public}}}, Own: []ma.Multiaddr{private}})))
	f.Fuzz(func(t *testing.T, data []byte) {
		b := New()
		_, _ = b.Add(data, public)
		if peers, err := b.Unmarshal(data); err == nil {
			if again, err := New().Unmarshal(must(b.Marshal(peers))); err != nil || len(again.Peers) != len(peers.Peers) || len(again.Own) != len(peers.Own) {
				t.Fatalf("does not survive a round trip: %v", err)
			}
		}
	})
}
