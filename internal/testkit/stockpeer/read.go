//go:build netns

package main

import (
	"context"
	"encoding/base64"
	"fmt"
	"io"
	"log"
	"math/big"
	"slices"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/record"
	ma "github.com/multiformats/go-multiaddr"
)

// read writes out a blob's systematic slivers, as docs/protocols.md describes. It does not verify
// them, which takes the erasure code, and it needs every member to answer.
func read(ctx context.Context, h host.Host, node peer.AddrInfo, idText string, out io.Writer) error {
	id, err := base64.RawURLEncoding.DecodeString(idText)
	if err != nil {
		return err
	}
	c, err := newCaller(ctx, h)
	if err != nil {
		return err
	}
	if err := h.Connect(ctx, node); err != nil {
		return err
	}
	n, err := c.shardCount(ctx, node.ID)
	if err != nil {
		return err
	}
	others, err := c.otherMembers(ctx, node.ID)
	if err != nil {
		return err
	}
	var reply struct {
		Status struct {
			Size int `json:",string"`
		}
	}
	if err := c.askOnce(ctx, node.ID, "/walrus/metadata/1", "walrus.v1.Request", "walrus.v1.Reply", fields{"getStatus": fields{"blobId": id}}, &reply); err != nil {
		return err
	}
	blob := newMatrix(id, n, reply.Status.Size)
	for _, member := range append(others, node) {
		if err := c.fetch(ctx, member, blob); err != nil {
			return fmt.Errorf("%s: %w", member.ID, err)
		}
	}
	if slices.ContainsFunc(blob.rows, func(row []byte) bool { return row == nil }) {
		return fmt.Errorf("the members lack a sliver of %s", idText)
	}
	_, err = out.Write(slices.Concat(blob.rows...)[:reply.Status.Size])
	return err
}

func (c caller) shardCount(ctx context.Context, p peer.ID) (int, error) {
	var reply struct{ State struct{ Genesis []byte } }
	if err := c.askOnce(ctx, p, "/walrus/ledger/1", "walrus.ledger.v1.Request", "walrus.ledger.v1.Response", fields{"getState": fields{}}, &reply); err != nil {
		return 0, err
	}
	var genesis struct{ Shards int }
	err := c.decode("walrus.ledger.v1.Genesis", reply.State.Genesis, &genesis)
	return genesis.Shards, err
}

// otherMembers returns the addresses in the first page of p's peer records.
func (c caller) otherMembers(ctx context.Context, p peer.ID) (members []peer.AddrInfo, err error) {
	var reply struct{ Records [][]byte }
	if err := c.askOnce(ctx, p, "/walrus/net/1", "walrus.net.v1.Request", "walrus.net.v1.Response", fields{"records": fields{}}, &reply); err != nil {
		return nil, err
	}
	for _, signed := range reply.Records {
		var rec peer.PeerRecord
		envelope, err := record.ConsumeTypedEnvelope(signed, &rec)
		if err != nil {
			return nil, err
		}
		if rec.PeerID.MatchesPublicKey(envelope.PublicKey) {
			members = append(members, peer.AddrInfo{ID: rec.PeerID, Addrs: rec.Addrs})
		}
	}
	return members, nil
}

// A matrix is a blob's source rows, which are its systematic slivers.
type matrix struct {
	id                        []byte
	shards, rotation, rowSize int
	rows                      [][]byte
}

func newMatrix(id []byte, n, size int) matrix {
	f := (n - 1) / 3
	rows, columns := n-2*f, n-f
	symbol := (max(size, 1) + rows*columns - 1) / (rows * columns)
	rotation := new(big.Int).Mod(new(big.Int).SetBytes(id), big.NewInt(int64(n)))
	return matrix{id, n, int(rotation.Int64()), columns * (symbol + symbol%2), make([][]byte, rows)}
}

// fetch waits for a direct connection to a member, and fills in the rows that it holds.
func (c caller) fetch(ctx context.Context, member peer.AddrInfo, blob matrix) error {
	if err := c.Connect(ctx, member); err != nil {
		return err
	}
	// A node's circuits have no limits, so libp2p would use one without waiting for the hole punch.
	if err := await(ctx, func() bool { return slices.ContainsFunc(c.Network().ConnsToPeer(member.ID), isDirect) }); err != nil {
		return fmt.Errorf("still on the relay: %w", err)
	}
	wanted := make([]byte, (blob.shards+7)/8)
	for row := range blob.rows {
		shard := (row + blob.rotation) % blob.shards
		wanted[shard/8] |= 1 << (shard % 8)
	}
	request := fields{"getSlivers": fields{"items": []fields{{"blobId": blob.id, "shards": wanted}}}}
	s, err := c.ask(ctx, member.ID, "/walrus/sliver/1", "walrus.v1.Request", "walrus.v1.Reply", request)
	if err != nil {
		return err
	}
	defer s.raw.Close()
	for {
		var reply struct{ Chunk *struct{ Shards []byte } }
		if err := s.next(&reply); err != nil {
			log.Printf("%s: %v", member.ID, err) // it may hold none of these shards
			return nil
		} else if reply.Chunk == nil {
			return nil
		}
		for shard := range 8 * len(reply.Chunk.Shards) {
			if reply.Chunk.Shards[shard/8]>>(shard%8)&1 == 1 {
				row := make([]byte, blob.rowSize)
				if _, err := io.ReadFull(s, row); err != nil {
					return err
				}
				blob.rows[(shard-blob.rotation+blob.shards)%blob.shards] = row
				log.Printf("a sliver from %s/p2p/%s", s.raw.Conn().RemoteMultiaddr(), member.ID)
			}
		}
	}
}

func isDirect(conn network.Conn) bool {
	_, err := conn.RemoteMultiaddr().ValueForProtocol(ma.P_CIRCUIT)
	return err != nil
}
