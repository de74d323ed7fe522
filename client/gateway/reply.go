package gateway

import (
	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/gateway/schema"
	"github.com/walrusd/walrusd/codec"
)

// These names were released before package schema existed. As aliases they would count as changed types.

// StoreReply mirrors schema.StoreReply.
type StoreReply struct {
	NewlyCreated     *NewlyCreated     `json:"newlyCreated,omitempty"`
	AlreadyCertified *AlreadyCertified `json:"alreadyCertified,omitempty"`
}

// NewlyCreated mirrors schema.NewlyCreated.
type NewlyCreated struct {
	BlobObject        BlobObject             `json:"blobObject"`
	ResourceOperation map[string]ResourceUse `json:"resourceOperation"`
	Cost              uint64                 `json:"cost"`
	Warning           string                 `json:"warning,omitempty"`
}

// AlreadyCertified mirrors schema.AlreadyCertified.
type AlreadyCertified struct {
	BlobID   codec.BlobID   `json:"blobId"`
	Event    Event          `json:"event,omitzero"`
	Object   chain.ObjectID `json:"object,omitzero"`
	EndEpoch chain.Epoch    `json:"endEpoch"`
	Kept     bool           `json:"kept,omitempty"`
	Warning  string         `json:"warning,omitempty"`
}

// BlobObject mirrors schema.BlobObject.
type BlobObject struct {
	ID              chain.ObjectID `json:"id"`
	RegisteredEpoch chain.Epoch    `json:"registeredEpoch"`
	BlobID          codec.BlobID   `json:"blobId"`
	Size            int64          `json:"size"`
	EncodingType    string         `json:"encodingType"`
	CertifiedEpoch  *chain.Epoch   `json:"certifiedEpoch"`
	Storage         Storage        `json:"storage"`
	Deletable       bool           `json:"deletable"`
	Kept            bool           `json:"kept,omitempty"`
}

// ResourceUse mirrors schema.ResourceUse.
type ResourceUse schema.ResourceUse

// Event mirrors schema.Event.
type Event schema.Event

// Storage mirrors schema.Storage.
type Storage schema.Storage

// EncodingType is schema.EncodingType.
const EncodingType = schema.EncodingType

// NewBlobObject mirrors schema.NewBlobObject.
func NewBlobObject(b chain.Blob) BlobObject {
	o := schema.NewBlobObject(b)
	return BlobObject{o.ID, o.RegisteredEpoch, o.BlobID, o.Size, o.EncodingType, o.CertifiedEpoch, Storage(o.Storage), o.Deletable, o.Kept}
}

// NewStoreReply mirrors schema.NewStoreReply.
func NewStoreReply(result *client.StoreResult) StoreReply {
	r, uses := schema.NewStoreReply(result), map[string]ResourceUse{}
	if a := r.AlreadyCertified; a != nil {
		return StoreReply{AlreadyCertified: &AlreadyCertified{a.BlobID, Event(a.Event), a.Object, a.EndEpoch, a.Kept, a.Warning}}
	}
	for operation, use := range r.NewlyCreated.ResourceOperation {
		uses[operation] = ResourceUse(use)
	}
	return StoreReply{NewlyCreated: &NewlyCreated{NewBlobObject(result.Object), uses, r.NewlyCreated.Cost, r.NewlyCreated.Warning}}
}
