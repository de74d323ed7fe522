//go:build netns

package main

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"

	"github.com/bufbuild/protocompile"
	"github.com/bufbuild/protocompile/linker"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"google.golang.org/protobuf/encoding/protodelim"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/dynamicpb"
)

// fields is a message in protobuf's JSON form. Answers are read into structs by way of that form too.
type fields map[string]any

// A caller makes requests with the messages of the .proto files.
type caller struct {
	host.Host
	files linker.Files
}

func newCaller(ctx context.Context, h host.Host) (caller, error) {
	compiler := protocompile.Compiler{Resolver: &protocompile.SourceResolver{}}
	files, err := compiler.Compile(ctx, "protocols/walrus.proto", "chain/local/internal/pb/ledger.proto", "p2p/internal/netpb/net.proto")
	return caller{h, files}, err
}

func (c caller) message(name protoreflect.FullName) proto.Message {
	kind, err := c.files.AsResolver().FindMessageByName(name)
	if err != nil {
		panic(err)
	}
	return dynamicpb.NewMessage(kind.Descriptor())
}

// decode reads an encoded message into a struct.
func (c caller) decode(name protoreflect.FullName, data []byte, into any) error {
	m := c.message(name)
	if err := proto.Unmarshal(data, m); err != nil {
		return err
	}
	return json.Unmarshal([]byte(protojson.Format(m)), into)
}

// A stream is one request's replies: frames, and raw bytes between them.
type stream struct {
	*bufio.Reader
	raw   network.Stream
	reply proto.Message
}

// ask sends a request, whose replies are messages of the type reply.
func (c caller) ask(ctx context.Context, p peer.ID, id protocol.ID, request, reply protoreflect.FullName, body fields) (*stream, error) {
	m := c.message(request)
	text, err := json.Marshal(body)
	if err := errors.Join(err, protojson.Unmarshal(text, m)); err != nil {
		return nil, err
	}
	s, err := c.NewStream(ctx, p, id)
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { _ = s.Reset() })
	_, err = protodelim.MarshalTo(s, m)
	return &stream{bufio.NewReader(s), s, c.message(reply)}, err
}

// next reads a frame into a struct. It skips those that only say to wait, and fails at a refusal.
func (s *stream) next(into any) error {
	for {
		if err := protodelim.UnmarshalFrom(s, s.reply); err != nil {
			return err
		}
		text := []byte(protojson.Format(s.reply))
		var head struct{ Working, Pending, Refusal, Code json.RawMessage }
		switch err := json.Unmarshal(text, &head); {
		case err != nil:
			return err
		case head.Refusal != nil || head.Code != nil:
			return errors.New(string(text))
		case head.Working == nil && head.Pending == nil:
			return json.Unmarshal(text, into)
		}
	}
}

// askOnce is ask for a request with one reply.
func (c caller) askOnce(ctx context.Context, p peer.ID, id protocol.ID, request, reply protoreflect.FullName, body fields, into any) error {
	s, err := c.ask(ctx, p, id, request, reply, body)
	if err != nil {
		return err
	}
	defer s.raw.Close()
	return s.next(into)
}
