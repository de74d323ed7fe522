package gateway

import (
	"encoding/json"
	"io"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/codec/quilt"
)

const identifierHeader = "X-Quilt-Patch-Identifier"

func (g *gateway) readPatchByID(w http.ResponseWriter, r *http.Request) error {
	id, err := quilt.ParsePatchID(r.PathValue("rest"))
	if err != nil {
		return refuse(http.StatusBadRequest, "%v", err)
	}
	blob, err := g.beginReading(r.Context(), id.Quilt)
	if err != nil {
		return err
	}
	defer blob.end()
	return g.sendPatch(w, r, blob, id)
}

func (g *gateway) readPatchByIdentifier(w http.ResponseWriter, r *http.Request) error {
	text, identifier, _ := strings.Cut(r.PathValue("rest"), "/")
	id, err := codec.ParseBlobID(text)
	if err != nil {
		return refuse(http.StatusBadRequest, "%v", err)
	} else if identifier == "" {
		return refuse(http.StatusNotFound, "add a file's identifier to the path; /v1/quilts/%s/patches lists them", id)
	}
	blob, err := g.beginReading(r.Context(), id)
	if err != nil {
		return err
	}
	defer blob.end()
	patches, err := blob.FindPatches(r.Context(), identifier)
	if err != nil {
		return err
	}
	return g.sendPatch(w, r, blob, patches[0].ID(id))
}

func (g *gateway) sendPatch(w http.ResponseWriter, r *http.Request, blob *reading, id quilt.PatchID) error {
	etag := id.Quilt.String()
	if notModified(w, r, etag) {
		return nil
	}
	var file quilt.File
	describe := func() {
		header := w.Header()
		setCacheHeaders(header, etag)
		header["Content-Type"] = contentType(r)
		header.Set("Content-Length", strconv.FormatInt(file.Content.Size(), 10))
		header.Set(identifierHeader, file.Identifier)
		g.setTagHeaders(header, file.Tags)
	}
	return blob.send(w, r, describe, func(out *sender) error {
		return blob.ReadPatches(r.Context(), []quilt.Span{id.Span}, func(found quilt.File) (err error) {
			if file = found; r.Method != http.MethodHead {
				out.left = file.Content.Size()
				_, err = io.CopyBuffer(out, file.Content, make([]byte, chunkSize))
			}
			return err
		})
	})
}

// setTagHeaders treats tags as attributes, in the order of their keys.
func (g *gateway) setTagHeaders(header http.Header, tags map[string]string) {
	var attributes []chain.Attribute
	for _, key := range slices.Sorted(maps.Keys(tags)) {
		attributes = append(attributes, chain.Attribute{Key: key, Value: tags[key]})
	}
	if g.config.AllTagHeaders {
		setHeaders(header, attributes)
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
	id, err := parseBlobID(r)
	if err != nil {
		return err
	}
	blob, err := g.beginReading(r.Context(), id)
	if err != nil {
		return err
	}
	defer blob.end()
	var list []byte
	describe := func() {
		w.Header().Set("Content-Type", "application/json")
		w.Header().Set("Content-Length", strconv.Itoa(len(list)))
	}
	return blob.send(w, r, describe, func(out *sender) error {
		patches, err := blob.Patches(r.Context())
		if err != nil {
			return err
		}
		listed := make([]listedPatch, len(patches))
		for i, patch := range patches {
			listed[i] = listedPatch{patch.Identifier, patch.ID(id), patch.Tags}
		}
		if list, err = json.Marshal(listed); err == nil {
			out.left = int64(len(list))
			_, err = out.Write(list)
		}
		return err
	})
}
