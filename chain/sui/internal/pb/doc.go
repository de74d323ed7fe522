// Package pb holds the messages of Sui's gRPC API that package sui uses. They are defined in sui.proto.
package pb

//go:generate protoc -I ../../../.. --go_out=../../../.. --go_opt=paths=source_relative chain/sui/internal/pb/sui.proto

// Fields returns a read mask.
func Fields(paths ...string) *Mask { return &Mask{Paths: paths} }
