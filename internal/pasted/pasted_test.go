package pasted

import (
	"context"
	"encoding/base64"
	"errors"
	"strings"
	"testing"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/codec/quilt"
)

// The three forms of one ID, which has both of the characters in which the two base64 alphabets differ.
const (
	strict   = "-ICa_01pvs552r41vgxwi4kNfq-4QfEhMwZnt30uJZA"
	standard = "+ICa/01pvs552r41vgxwi4kNfq+4QfEhMwZnt30uJZA="
	decimal  = "65198744407026976986007163135994761184440844089345706831469018353648346497272"
	object   = "0x00ab5c6d7e8f90a1b2c3d4e5f60718293a4b5c6d7e8f90a1b2c3d4e5f6071829"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

var (
	blobID  = must(codec.ParseBlobID(strict))
	patchID = quilt.Span{Start: 1, End: 3}.ID(blobID).String()
	forms   = map[ID][]string{
		{Kind: KindBlob, Blob: blobID}: {
			strict, strict + "=", standard, decimal, " " + strict + " ", strict + "\r", strict + "\r\n", "\uFEFF" + strict,
			`"` + strict + `",`, "'" + decimal + "'", "“" + strict + "”", "`" + strict + "`.", "\u00a0" + strict + "\u200b",
			strict + "%3D", strict + "%0D", strict[:20] + "\n  " + strict[20:],
			"http://127.0.0.1:31415/v1/blobs/" + strict, "<https://a.example/v1/blobs/" + strict + "/?fbclid=" + object + "#top>",
			"localhost:31415/v1/blobs/" + strict + "/byte-range?start=0&length=1", "/v1/quilts/" + strict + "/patches",
			"https://explorer.example/mainnet/blob/" + decimal, "https://a.example/?blobId=" + strict, "http://a/v1/folders/" + strict + "/",
			"http://a/v1/files/" + strict + "/" + object[2:],
		},
		{Kind: KindObject, Object: must(chain.ParseObjectID(object))}: {
			object, object[2:], strings.ToUpper(object), "0x" + object[4:], `"` + object + "\"\r",
			"http://a/v1/blobs/by-object-id/" + object, "https://explorer.example/object/" + object + "/fields",
		},
		{Kind: KindPatch, Blob: blobID, Span: quilt.Span{Start: 1, End: 3}}: {
			patchID, patchID + "==", " " + patchID, "http://a/v1/blobs/by-quilt-patch-id/" + patchID,
		},
		{Kind: KindQuiltFile, Blob: blobID, Name: "a b.txt"}:      {"http://a/v1/blobs/by-quilt-id/" + strict + "/a%20b.txt"},
		{Kind: KindFolderFile, Blob: blobID, Name: "d/" + object}: {"http://a/v1/folders/" + strict + "/d/" + object},
	}
)

func TestEveryFormNamesTheSameThing(t *testing.T) {
	for want, texts := range forms {
		for _, text := range texts {
			if got, err := Parse(text); err != nil || got != want {
				t.Errorf("Parse(%q) = %+v, %v; want %+v", text, got, err, want)
			}
		}
	}
}

func TestErrorsSayWhatWasGiven(t *testing.T) {
	blob := func(text string) error { _, err := BlobOrObject(text); return err }
	obj := func(text string) error { _, err := Object(text); return err }
	patch := func(text string) error { _, err := Patch(text); return err }
	for _, c := range []struct {
		parse      func(string) error
		text, want string
	}{
		{blob, " ", "it is empty"},
		{blob, strict[1:], "it has 42 characters, and a blob ID has 43"},
		{blob, strict[:42] + "B", "not 32 bytes"},
		{blob, strict + " " + strict, "it has 86 characters"},
		{blob, strict[:6] + "…" + strict[37:], "shortened"},
		{blob, decimal[:60], "it has 60 digits"},
		{blob, decimal + "00", "does not fit"},
		{blob, "4.5e+76", "rounded"},
		{blob, object + "0", "expected 0x and 64 hex digits"},
		{blob, "backup/" + strict, "it has 50 characters"},
		{blob, "https://a.example/v1/blobs/", "no whole ID"},
		{blob, "http://a/v1alpha/blobs/concat?ids=" + strict + "," + object, "2 IDs"},
		{blob, patchID, "but a patch ID: it names one file in the quilt " + strict + "; `walrus read-quilt --quilt-patch-ids " + patchID},
		{blob, "http://a/v1/blobs/by-quilt-id/" + strict + "/$(x)", "--identifiers NAME`"},
		{blob, "http://a/v1/folders/" + strict + "/a", "a file in a folder"},
		{blob, "http://a/v1/tickets/" + strings.Repeat("T", 76) + "/backup/" + strict, "a link with a ticket"},
		{blob, "http://a/v1/files/" + strict[1:] + "/" + strict, "it has 42 characters"},
		{obj, decimal, "is not an object ID but a blob ID"},
		{obj, "0xg", "expected 0x and 64 hex digits"},
		{patch, strict, "walrus list-patches-in-quilt " + strict},
		{patch, "abc", "a patch ID has 50"},
	} {
		if err := c.parse(c.text); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%q: %v; want %q", c.text, err, c.want)
		}
	}
}

func TestOnlyAnObjectIDAsksTheChain(t *testing.T) {
	away := func(context.Context, chain.ObjectID) (chain.Blob, error) { return chain.Blob{}, chain.ErrUnavailable }
	if got, err := must(Parse(decimal)).Resolve(t.Context(), away); err != nil || got != blobID {
		t.Errorf("a blob ID gives %v, %v", got, err)
	}
	if _, err := must(Parse(object)).Resolve(t.Context(), away); !errors.Is(err, chain.ErrUnavailable) {
		t.Errorf("an object ID gives %v while the chain is away", err)
	}
}

// FuzzParse checks that leniency never changes what a strict parser reads, and that what is accepted has a strict form.
func FuzzParse(f *testing.F) {
	for _, texts := range forms {
		for _, text := range texts {
			f.Add(text)
		}
	}
	f.Add("0x" + strings.Repeat("0", 41))
	f.Add(strings.Repeat("4", 43))
	f.Fuzz(func(t *testing.T, text string) {
		id, err := Parse(text)
		if want, strictErr := codec.ParseBlobID(text); strictErr == nil && id != (ID{Kind: KindBlob, Blob: want}) {
			t.Fatalf("the blob ID %q gives %+v, %v", text, id, err)
		}
		if want, strictErr := chain.ParseObjectID(text); strictErr == nil && must(Object(text)) != want {
			t.Fatalf("the object ID %q gives another", text)
		}
		if want, strictErr := quilt.ParsePatchID(text); strictErr == nil && must(Patch(text)) != want {
			t.Fatalf("the patch ID %q gives another", text)
		}
		if err == nil && must(Parse(id.String())).String() != id.String() {
			t.Fatalf("%q gives %s, which reads as something else", text, id)
		}
		var blob codec.BlobID
		copy(blob[:], text)
		if must(Decimal(FormatDecimal(blob))) != blob || must(Parse(base64.StdEncoding.EncodeToString(blob[:]))).Blob != blob {
			t.Fatalf("%s does not survive its other forms", blob)
		}
	})
}
