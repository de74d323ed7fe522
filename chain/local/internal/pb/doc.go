// Package pb holds the embedded ledger's messages: those on the wire, and the
// records of its state. docs/ledger.md explains them.
package pb

//go:generate protoc --proto_path=../../../.. --go_out=../../../.. --go_opt=paths=source_relative chain/local/internal/pb/ledger.proto chain/local/internal/pb/records.proto
