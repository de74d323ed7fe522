package p2p

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/walrusd/walrusd/internal/disk"
	"github.com/walrusd/walrusd/internal/text"
	"github.com/walrusd/walrusd/p2p/internal/book"
)

const peersFile = "peers.json"

// KnownPeers returns the other members with the addresses known for them. Until
// SetMembers names any, these are the ones remembered in Config.Dir.
func (h *Host) KnownPeers() []peer.AddrInfo {
	h.mu.Lock()
	defer h.mu.Unlock()
	known := h.members
	if len(known) == 0 {
		known = h.remembered
	}
	peers := make([]peer.AddrInfo, 0, len(known))
	for id, given := range known {
		addrs, _ := h.book.Lookup(id)
		addrs = ma.Unique(append(addrs, given...))
		sortAddrs(addrs)
		peers = append(peers, peer.AddrInfo{ID: id, Addrs: addrs})
	}
	return peers
}

// learnedAddrs returns the addresses in p's peer record and those saved before the last restart.
func (h *Host) learnedAddrs(p peer.ID) []ma.Multiaddr {
	addrs, _ := h.book.Lookup(p)
	return slices.Concat(addrs, h.remembered[p])
}

func (h *Host) loadPeers() error {
	path := filepath.Join(h.cfg.Dir, peersFile)
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return fmt.Errorf("reading known peers: %w", err)
	}
	saved, err := h.book.Unmarshal(text.Decode(data))
	if errors.Is(err, book.ErrNewer) {
		return fmt.Errorf("%s was %w; upgrade, or delete the file", path, err)
	} else if err != nil {
		log.Warnw("the list of known peers is damaged and will be rebuilt", "file", path, "err", err)
	}
	h.remembered = map[peer.ID][]ma.Multiaddr{}
	for _, p := range saved.Peers {
		h.remembered[p.ID] = p.Addrs
	}
	h.twins.setListed(saved.Own, time.Now())
	return nil
}

// keepPeersSaved writes the known peers soon after they change, and at Close.
func (h *Host) keepPeersSaved() {
	path := filepath.Join(h.cfg.Dir, peersFile)
	removeUnpublished(path)
	var saved []byte
	for pause, last := time.Second, false; !last; pause = 10 * time.Second {
		select {
		case <-h.ctx.Done():
		case <-h.unsaved:
			sleep(h.ctx, pause)
		}
		last = h.ctx.Err() != nil
		known := book.Saved{Peers: h.KnownPeers(), Own: h.twins.listedAddrs()}
		data, err := h.book.Marshal(known)
		if err == nil && len(known.Peers)+len(known.Own) > 0 && !bytes.Equal(data, saved) {
			if err = publishFile(path, data, func(temp string) error { return disk.Rename(temp, path) }); err == nil {
				saved = data
			}
		}
		if err != nil {
			log.Warnw("cannot save known peers; a restart may need --join", "file", path, "err", err)
		}
	}
}
