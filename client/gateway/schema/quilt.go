package schema

import (
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/codec/quilt"
)

// QuiltReply is the JSON of a stored quilt.
type QuiltReply struct {
	Result  StoreReply    `json:"blobStoreResult"`
	Patches []StoredPatch `json:"storedQuiltBlobs"`
}

// StoredPatch says where in a quilt a file went.
type StoredPatch struct {
	Identifier string        `json:"identifier"`
	ID         quilt.PatchID `json:"quiltPatchId"`
	// Range is the first column, and the one after the last.
	Range [2]uint16 `json:"range"`
}

// NewStoredPatches returns the JSON form of the patches of quilt id.
func NewStoredPatches(id codec.BlobID, patches []quilt.Patch) []StoredPatch {
	stored := make([]StoredPatch, len(patches))
	for i, patch := range patches {
		stored[i] = StoredPatch{patch.Identifier, patch.ID(id), [2]uint16{patch.Start, patch.End}}
	}
	return stored
}
