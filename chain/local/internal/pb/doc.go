// Package pb holds the embedded ledger's messages. Start reading at ledger.proto for those on the wire, and
// at records.proto for the records of its state. docs/ledger-protocol.md explains them.
package pb

//go:generate protoc --proto_path=../../../.. --go_out=../../../.. --go_opt=paths=source_relative chain/local/internal/pb/ledger.proto chain/local/internal/pb/records.proto
