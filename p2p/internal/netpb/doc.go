// Package netpb holds the messages of the /walrus/net/1 protocol.
package netpb

//go:generate protoc -I ../../.. --go_out=../../.. --go_opt=paths=source_relative p2p/internal/netpb/net.proto
