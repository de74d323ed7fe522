package gateway

import (
	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/gateway/schema"
)

// The JSON of a store's reply, which package schema defines and documents.
type (
	StoreReply       = schema.StoreReply
	NewlyCreated     = schema.NewlyCreated
	ResourceUse      = schema.ResourceUse
	AlreadyCertified = schema.AlreadyCertified
	Event            = schema.Event
	BlobObject       = schema.BlobObject
	Storage          = schema.Storage
)

// EncodingType is schema.EncodingType.
const EncodingType = schema.EncodingType

// NewBlobObject is schema.NewBlobObject.
func NewBlobObject(b chain.Blob) BlobObject { return schema.NewBlobObject(b) }

// NewStoreReply is schema.NewStoreReply.
func NewStoreReply(result *client.StoreResult) StoreReply { return schema.NewStoreReply(result) }
