package gateway

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/codec/quilt"
	"github.com/walrusd/walrusd/internal/pasted"
)

const identifierHeader = "X-Quilt-Patch-Identifier"

// readPatchByIdentifier serves a path of the form QUILT/IDENTIFIER.
func (g *gateway) readPatchByIdentifier(w http.ResponseWriter, r *http.Request, path string) error {
	text, identifier, _ := strings.Cut(path, "/")
	id, err := parseID(text)
	if err != nil {
		return err
	} else if identifier == "" {
		return refuse(http.StatusNotFound, "add a file's identifier to the path; /v1/quilts/%s/patches lists them", id)
	}
	return g.readPatch(w, r, id, identifier)
}

// readPatch serves the file with that identifier in the quilt id or, if identifier is empty, the patch id.
func (g *gateway) readPatch(w http.ResponseWriter, r *http.Request, id pasted.ID, identifier string) error {
	return g.withQuilt(w, r, id, func(rd *reading, quiltID codec.BlobID, blob *client.Blob) (err error) {
		columns := id.Span
		if identifier != "" {
			if columns, err = findPatch(r.Context(), blob, identifier); err != nil {
				return err
			}
		}
		if notModified(w, r, quiltID.String()) {
			return nil
		}
		d, detected := describe(r, quiltID.String()), ""
		return rd.send(func([]byte) { d.send(w, http.StatusOK, detected) }, func(out *sender) error {
			return blob.ReadPatches(r.Context(), []quilt.Span{columns}, func(file quilt.File) error {
				d.Set("Content-Length", strconv.FormatInt(file.Content.Size(), 10))
				d.Set(identifierHeader, file.Identifier)
				g.setTagHeaders(d.Header, file.Tags)
				head, err := io.ReadAll(io.NewSectionReader(file.Content, 0, min(file.Content.Size(), sniffSize)))
				if detected = detectType(head); err == nil && r.Method != http.MethodHead {
					out.left = file.Content.Size()
					_, err = io.CopyBuffer(out, file.Content, make([]byte, chunkSize))
				}
				return err
			})
		})
	})
}

// findPatch tries an identifier that ends in slashes without them too.
func findPatch(ctx context.Context, blob *client.Blob, identifier string) (quilt.Span, error) {
	patches, err := blob.FindPatches(ctx, identifier)
	if trimmed := strings.TrimRight(identifier, "/"); errors.Is(err, client.ErrNoPatch) && trimmed != identifier && trimmed != "" {
		patches, err = blob.FindPatches(ctx, trimmed)
	}
	if err != nil {
		return quilt.Span{}, err
	}
	return patches[0].Span, nil
}

// withQuilt runs reply on the quilt that id names or lies in, with the memory to read it.
func (g *gateway) withQuilt(w http.ResponseWriter, r *http.Request, id pasted.ID, reply func(*reading, codec.BlobID, *client.Blob) error) error {
	rd, err := g.beginReading(w, r)
	if err != nil {
		return err
	}
	defer rd.end()
	t, err := rd.resolve(id)
	if err != nil {
		return err
	}
	blob, err := rd.openToRead(t)
	if err != nil {
		return err
	}
	return reply(rd, t.id, blob)
}

// setTagHeaders treats tags as attributes, in the order of their keys.
func (g *gateway) setTagHeaders(header http.Header, tags map[string]string) {
	var attributes []chain.Attribute
	for _, key := range slices.Sorted(maps.Keys(tags)) {
		attributes = append(attributes, chain.Attribute{Key: key, Value: tags[key]})
	}
	if g.config.AllTagHeaders {
		setHeaders(header, slices.DeleteFunc(attributes, func(a chain.Attribute) bool { return isSiteHeader(a.Key) && !g.allowsHeader(a.Key) }))
	} else {
		g.setAttributeHeaders(header, attributes)
	}
}

type listedPatch struct {
	Identifier string            `json:"identifier"`
	ID         quilt.PatchID     `json:"patch_id"`
	Tags       map[string]string `json:"tags"`
}

func (g *gateway) listPatches(w http.ResponseWriter, r *http.Request) error {
	id, err := parseID(r.PathValue("id"))
	if err != nil {
		return err
	}
	return g.withQuilt(w, r, id, func(rd *reading, quiltID codec.BlobID, blob *client.Blob) error {
		patches, err := blob.Patches(r.Context())
		if err != nil {
			return err
		}
		listed := make([]listedPatch, len(patches))
		for i, patch := range patches {
			listed[i] = listedPatch{patch.Identifier, patch.ID(quiltID), patch.Tags}
		}
		list, err := json.Marshal(listed)
		if err != nil {
			return err
		}
		return rd.send(func([]byte) {
			w.Header().Set("Content-Type", "application/json")
			w.Header().Set("Content-Length", strconv.Itoa(len(list)))
			w.WriteHeader(http.StatusOK)
		}, func(out *sender) error {
			out.left = int64(len(list))
			_, err := out.Write(list)
			return err
		})
	})
}
