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
}

type filePeer struct {
	ID     peer.ID  `json:"id"`
	Addrs  []string `json:"addrs"`
	Record []byte   `json:"record,omitempty"`
}

// Marshal returns the stored form of peers and of their records.
func (b *Book) Marshal(peers []peer.AddrInfo) ([]byte, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	f := file{Version: fileVersion}
	for _, p := range peers {
		stored := filePeer{ID: p.ID}
		for _, addr := range p.Addrs {
			stored.Addrs = append(stored.Addrs, addr.String())
		}
		if e := b.entries[p.ID]; e != nil {
			stored.Record = e.signed
		}
		f.Peers = append(f.Peers, stored)
	}
	slices.SortFunc(f.Peers, func(x, y filePeer) int { return cmp.Compare(x.ID, y.ID) })
	return json.MarshalIndent(f, "", "\t")
}

// Unmarshal takes in the records that Marshal wrote, and returns the peers.
func (b *Book) Unmarshal(data []byte) ([]peer.AddrInfo, error) {
	var head struct{ Version int }
	if err := json.Unmarshal(data, &head); err != nil {
		return nil, err
	}
	if head.Version > fileVersion {
		return nil, fmt.Errorf("%w (format %d, where this one reads %d)", ErrNewer, head.Version, fileVersion)
	}
	var f file
	if err := json.Unmarshal(data, &f); err != nil {
		return nil, err
	}
	var peers []peer.AddrInfo
	for _, stored := range f.Peers {
		if err := stored.ID.Validate(); err != nil {
			return nil, err
		}
		info := peer.AddrInfo{ID: stored.ID}
		for _, s := range stored.Addrs {
			addr, err := ma.NewMultiaddr(s)
			if err != nil {
				return nil, err
			}
			info.Addrs = append(info.Addrs, addr)
		}
		if stored.Record != nil {
			if _, err := b.add(stored.Record, func(a ma.Multiaddr) bool { return ma.Contains(info.Addrs, a) }); err != nil {
				return nil, err
			}
		}
		peers = append(peers, info)
	}
	return peers, nil
}
