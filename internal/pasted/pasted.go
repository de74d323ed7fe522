// Package pasted reads IDs as people paste them into a command, a URL or a list. Wire and stored forms stay with the
// strict parsers of packages codec, quilt and chain.
//
// Start with [Parse], which says what a text names. [BlobOrObject], [Object] and [Patch] are for a place that takes
// only some kinds: their errors say what was given instead, and which command or route takes it.
package pasted

import (
	"context"
	"fmt"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/codec/quilt"
)

// Kind says what an ID names.
type Kind int

// The kinds of ID.
const (
	KindBlob Kind = iota + 1
	KindObject
	KindPatch
	// KindQuiltFile and KindFolderFile come from URLs that name a file by its name within a quilt or a folder.
	KindQuiltFile
	KindFolderFile
)

// ID is what a pasted text names.
type ID struct {
	Kind Kind
	// Blob is the blob itself, or the quilt or folder that has the patch or file. It is zero for KindObject.
	Blob codec.BlobID
	// Object is set for KindObject, Span for KindPatch, and Name for the two kinds of file.
	Object chain.ObjectID
	Span   quilt.Span
	Name   string
}

// Parse reads an ID of any kind:
//
//   - a blob ID or a patch ID in URL-safe or standard base64, with or without padding;
//   - a blob ID as the decimal number that explorers show;
//   - an object ID in hex, with or without 0x;
//   - the URL of a gateway's route or an explorer's page that has one of these in it.
//
// White space, invisible characters, percent-encoding, and quotes or punctuation around the ID are ignored.
func Parse(text string) (ID, error) { return parse(text, KindBlob) }

// BlobOrObject reads an ID that names a whole blob, so that its Kind is KindBlob or KindObject.
func BlobOrObject(text string) (ID, error) {
	id, err := Parse(text)
	if err == nil && id.Kind != KindBlob && id.Kind != KindObject {
		return ID{}, id.mismatch(text, KindBlob)
	}
	return id, err
}

// Object reads an object ID.
func Object(text string) (chain.ObjectID, error) {
	id, err := parseOnly(text, KindObject)
	return id.Object, err
}

// Patch reads a patch ID.
func Patch(text string) (quilt.PatchID, error) {
	id, err := parseOnly(text, KindPatch)
	return id.Patch(), err
}

func parseOnly(text string, want Kind) (ID, error) {
	id, err := parse(text, want)
	if err == nil && id.Kind != want {
		return ID{}, id.mismatch(text, want)
	}
	return id, err
}

// Patch returns the patch ID of an ID of KindPatch.
func (id ID) Patch() quilt.PatchID { return id.Span.ID(id.Blob) }

// Resolve returns the blob that id names or lies in. Only for an object ID does it call lookUp, which is a
// chain.Reader's Blob or the like.
func (id ID) Resolve(ctx context.Context, lookUp func(context.Context, chain.ObjectID) (chain.Blob, error)) (codec.BlobID, error) {
	if id.Kind != KindObject {
		return id.Blob, nil
	}
	object, err := lookUp(ctx, id.Object)
	return object.BlobID, err
}

// String returns the strict form of the ID, and for a file that of its quilt or folder.
func (id ID) String() string {
	switch id.Kind {
	case KindObject:
		return id.Object.String()
	case KindPatch:
		return id.Patch().String()
	}
	return id.Blob.String()
}

// String names the kind, with its article.
func (k Kind) String() string {
	switch k {
	case KindObject:
		return "an object ID"
	case KindPatch:
		return "a patch ID"
	case KindQuiltFile:
		return "the URL of a file in a quilt"
	case KindFolderFile:
		return "the URL of a file in a folder"
	}
	return "a blob ID"
}

// mismatch is the error for a well-formed ID of the wrong kind. A file's name stays out of the commands that it
// suggests, since they may be pasted into a shell.
func (id ID) mismatch(text string, want Kind) error {
	var advice string
	switch {
	case id.Kind == KindPatch:
		advice = fmt.Sprintf("it names one file in the quilt %s; `walrus read-quilt --quilt-patch-ids %s` and GET /v1/blobs/by-quilt-patch-id/%[2]s read it", id.Blob, id)
	case id.Kind == KindQuiltFile:
		advice = fmt.Sprintf("the quilt is %s; `walrus read-quilt --quilt-id %[1]s --identifiers NAME` and GET /v1/blobs/by-quilt-id/%[1]s/NAME read the file", id)
	case id.Kind == KindFolderFile:
		advice = fmt.Sprintf("the folder is %s; `walrus read --recursive %[1]s PATH` and GET /v1/folders/%[1]s/PATH read the file", id)
	case want == KindPatch:
		advice = fmt.Sprintf("if it names a quilt, `walrus list-patches-in-quilt %s` and GET /v1/quilts/%[1]s/patches list the patch IDs", id)
	default:
		advice = fmt.Sprintf("`walrus list-blobs --json` shows each blob's object as \"id\", and `walrus read %s` and GET /v1/blobs/%[1]s read the blob", id)
	}
	return fmt.Errorf("%.200q is not %s but %s: %s", text, want, id.Kind, advice)
}
