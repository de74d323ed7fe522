// Package schema is Walrus's JSON for stores and blob objects, which the gateway
// sends and `walrus --json` prints. Start with NewStoreReply.
package schema

import (
	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/codec"
)

// StoreReply is the JSON of a successful store. Exactly one field is set.
type StoreReply struct {
	NewlyCreated     *NewlyCreated     `json:"newlyCreated,omitempty"`
	AlreadyCertified *AlreadyCertified `json:"alreadyCertified,omitempty"`
}

// NewlyCreated says that a store made, finished or extended a blob object.
type NewlyCreated struct {
	BlobObject BlobObject `json:"blobObject"`
	// ResourceOperation has one key, which says where the storage came from.
	ResourceOperation map[string]ResourceUse `json:"resourceOperation"`
	Cost              uint64                 `json:"cost"`
	Warning           string                 `json:"warning,omitempty"`
}

// ResourceUse is the storage that a store took.
type ResourceUse struct {
	EncodedLength  int64  `json:"encodedLength"`
	EpochsAhead    uint32 `json:"epochsAhead,omitempty"`
	EpochsExtended uint32 `json:"epochsExtended,omitempty"`
}

// AlreadyCertified says that the blob was already stored for long enough. It has the Event that certified it,
// and Object too if the account owns that blob object. Walrus's own clients take whichever of the two comes first.
type AlreadyCertified struct {
	BlobID   codec.BlobID   `json:"blobId"`
	Event    Event          `json:"event,omitzero"`
	Object   chain.ObjectID `json:"object,omitzero"`
	EndEpoch chain.Epoch    `json:"endEpoch"`
	// Kept says that Object is renewed at every epoch change.
	Kept    bool   `json:"kept,omitempty"`
	Warning string `json:"warning,omitempty"`
}

// Warn says that what was stored may not be what the caller meant. The warning goes within the reply's one key,
// because Walrus's own clients refuse a second.
func (r StoreReply) Warn(warning string) {
	if r.NewlyCreated != nil {
		r.NewlyCreated.Warning = warning
	} else {
		r.AlreadyCertified.Warning = warning
	}
}

// Event is the JSON of a chain.EventID, and converts from it.
type Event struct {
	Transaction chain.Digest `json:"txDigest"`
	Sequence    uint64       `json:"eventSeq,string"`
}

// BlobObject is the JSON of a chain.Blob.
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

// Storage is the JSON of a chain.Storage, and converts from it.
type Storage struct {
	ID    chain.ObjectID `json:"id"`
	Start chain.Epoch    `json:"startEpoch"`
	End   chain.Epoch    `json:"endEpoch"`
	Size  uint64         `json:"storageSize"`
}

// EncodingType is the name of Red Stuff, the only encoding, in requests and replies.
const EncodingType = "RS2"

// NewBlobObject returns the JSON form of a blob object.
func NewBlobObject(b chain.Blob) BlobObject {
	object := BlobObject{
		ID: b.ID, RegisteredEpoch: b.RegisteredEpoch, BlobID: b.BlobID, Size: b.Size,
		EncodingType: EncodingType, Storage: Storage(b.Storage), Deletable: b.Deletable, Kept: b.Kept,
	}
	if b.CertifiedEpoch != 0 {
		object.CertifiedEpoch = &b.CertifiedEpoch
	}
	return object
}

// NewStoreReply returns the JSON form of a store's result.
func NewStoreReply(result *client.StoreResult) StoreReply {
	operation, use := "", ResourceUse{EncodedLength: result.EncodedSize}
	switch result.Outcome {
	case client.AlreadyCertified:
		return StoreReply{AlreadyCertified: &AlreadyCertified{
			BlobID: result.ID, Event: Event(result.Event), Object: result.Object.ID, EndEpoch: result.End, Kept: result.Object.Kept,
		}}
	case client.Registered:
		operation, use.EpochsAhead = "registerFromScratch", result.EpochsBought
	case client.ReusedStorage:
		operation = "reuseStorage"
	case client.Resumed:
		operation = "reuseRegistration"
	case client.Extended:
		operation, use.EpochsExtended = "reuseAndExtend", result.EpochsBought
	case client.ResumedAndExtended:
		operation, use.EpochsExtended = "reuseAndExtendNonCertified", result.EpochsBought
	}
	return StoreReply{NewlyCreated: &NewlyCreated{
		BlobObject: NewBlobObject(result.Object), ResourceOperation: map[string]ResourceUse{operation: use}, Cost: result.Cost,
	}}
}
