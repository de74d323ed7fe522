package book

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
)

const fileVersion = 1

// ErrNewer means that a later release wrote the file.
var ErrNewer = errors.New("written by a newer walrusd")

type file struct {
	Version int        `json:"version"`
	Peers   []filePeer `json:"peers"`
	Own     []string   `json:"own,omitempty"`
}

type filePeer struct {
	ID     peer.ID  `json:"id"`
	Addrs  []string `json:"addrs"`
	Record []byte   `json:"record,omitempty"`
}

// Saved is what a host remembers across restarts, besides the peers' records.
type Saved struct {
	Peers []peer.AddrInfo
	// Own has the addresses that the network listed for the host itself.
	Own []ma.Multiaddr
}

func formatAddrs(addrs []ma.Multiaddr) (texts []string) {
	for _, addr := range addrs {
		texts = append(texts, addr.String())
	}
	return texts
}

func parseAddrs(texts []string) (addrs []ma.Multiaddr, err error) {
	for _, text := range texts {
		addr, err := ma.NewMultiaddr(text)
		if err != nil {
			return nil, err
		}
		addrs = append(addrs, addr)
	}
	return addrs, nil
}

// Marshal returns the stored form of saved and of its peers' records.
func (b *Book) Marshal(saved Saved) ([]byte, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	f := file{Version: fileVersion, Own: formatAddrs(saved.Own)}
	for _, p := range saved.Peers {
		stored := filePeer{ID: p.ID, Addrs: formatAddrs(p.Addrs)}
		if e := b.entries[p.ID]; e != nil {
			stored.Record = e.signed
		}
		f.Peers = append(f.Peers, stored)
	}
	slices.SortFunc(f.Peers, func(x, y filePeer) int { return cmp.Compare(x.ID, y.ID) })
	return json.MarshalIndent(f, "", "\t")
}

// Unmarshal reads what Marshal wrote: it adds the records to the book, and returns the rest.
func (b *Book) Unmarshal(data []byte) (Saved, error) {
	var head struct{ Version int }
	if err := json.Unmarshal(data, &head); err != nil {
		return Saved{}, err
	}
	if head.Version > fileVersion {
		return Saved{}, fmt.Errorf("%w (format %d, where this one reads %d)", ErrNewer, head.Version, fileVersion)
	}
	var f file
	if err := json.Unmarshal(data, &f); err != nil {
		return Saved{}, err
	}
	own, err := parseAddrs(f.Own)
	if err != nil {
		return Saved{}, err
	}
	saved := Saved{Own: own}
	for _, stored := range f.Peers {
		if err := stored.ID.Validate(); err != nil {
			return Saved{}, err
		}
		info := peer.AddrInfo{ID: stored.ID}
		if info.Addrs, err = parseAddrs(stored.Addrs); err != nil {
			return Saved{}, err
		}
		if stored.Record != nil {
			if _, err := b.add(stored.Record, func(a ma.Multiaddr) bool { return ma.Contains(info.Addrs, a) }); err != nil {
				return Saved{}, err
			}
		}
		saved.Peers = append(saved.Peers, info)
	}
	return saved, nil
}
