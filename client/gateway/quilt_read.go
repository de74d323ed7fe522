package gateway

import (
	"bytes"
	"context"
	"encoding/gob"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/gateway/internal/cache"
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
	return g.withQuilt(w, r, id, func(rd *reading, s source) (err error) {
		columns := id.Span
		if identifier != "" {
			if columns, err = rd.findPatch(s, identifier); err != nil {
				return err
			}
		}
		if notModified(w, r, s.id.String()) {
			return nil
		}
		d, code, detected := describe(r, s.id.String()), 0, ""
		return rd.send(func([]byte) { d.send(w, code, detected) }, func(out *sender) error {
			return rd.copyPatch(out, s, columns, func(head patchHead) (part span, err error) {
				if part, code, err = rd.obeyRange(d, head.Size); err != nil {
					return part, err
				}
				d.Set("Content-Length", strconv.FormatInt(part.length, 10))
				d.Set(identifierHeader, head.Identifier)
				g.setTagHeaders(d.Header, head.Tags)
				if detected, out.left = head.Detected, part.length; r.Method == http.MethodHead {
					return span{}, nil
				}
				return part, nil
			})
		})
	})
}

// patchHead is what the headers of a patch's reply need.
type patchHead struct {
	Identifier string
	Tags       map[string]string
	Size       int64
	// Detected is the result of detectType.
	Detected string
}

// withPatch runs read on the file in those columns.
func (s source) withPatch(ctx context.Context, columns quilt.Span, read func(patchHead, *io.SectionReader) error) error {
	return s.use(ctx, func(blob *client.Blob) error {
		return blob.ReadPatches(ctx, []quilt.Span{columns}, func(file quilt.File) error {
			start, err := io.ReadAll(io.NewSectionReader(file.Content, 0, min(file.Content.Size(), sniffSize)))
			if err != nil {
				return err
			}
			return read(patchHead{file.Identifier, file.Tags, file.Content.Size(), detectType(start)}, file.Content)
		})
	})
}

// copyPatch writes to w the part that choose returns of the file in those columns.
func (rd *reading) copyPatch(w io.Writer, s source, columns quilt.Span, choose func(patchHead) (span, error)) error {
	ctx, name := rd.r.Context(), fmt.Sprint(columns)
	if rd.cache == nil {
		return rd.holding(s.cost(), func() error {
			return s.withPatch(ctx, columns, func(head patchHead, file *io.SectionReader) error {
				part, err := choose(head)
				if err == nil {
					_, err = io.CopyBuffer(w, io.NewSectionReader(file, part.start, part.length), make([]byte, chunkSize))
				}
				return err
			})
		})
	}
	contentOf := func(head patchHead) cache.Content {
		return cache.Content{Key: cache.Part(s.id, "patch", name), Size: head.Size, Fetch: func(ctx context.Context, w io.Writer, offset, length int64) error {
			return s.withPatch(ctx, columns, func(_ patchHead, file *io.SectionReader) error {
				_, err := io.CopyBuffer(w, io.NewSectionReader(file, offset, length), make([]byte, chunkSize))
				return err
			})
		}}
	}
	encoded, fetched, err := rd.cachedValue(cache.Part(s.id, "patch head", name), s.cost(), func(ctx context.Context) ([]byte, error) {
		var encoded bytes.Buffer
		err := s.withPatch(ctx, columns, func(head patchHead, file *io.SectionReader) error {
			if err := gob.NewEncoder(&encoded).Encode(head); err != nil { // JSON would alter text that is not UTF-8
				return err
			}
			return rd.cache.Keep(contentOf(head), file) // its first columns came with the head
		})
		return encoded.Bytes(), err
	})
	var head patchHead
	if err == nil {
		err = gob.NewDecoder(bytes.NewReader(encoded)).Decode(&head)
	}
	if err != nil {
		return err
	}
	part, err := choose(head)
	if err != nil || part.length == 0 {
		return err
	}
	file := contentOf(head)
	file.Missed = fetched
	return rd.cached(file, s.cost())(ctx, w, part.start, part.length)
}

// findPatch tries an identifier that ends in slashes without them too.
func (rd *reading) findPatch(s source, identifier string) (columns quilt.Span, err error) {
	encoded, _, err := rd.cachedValue(cache.Part(s.id, "columns", identifier), s.cost(), func(ctx context.Context) ([]byte, error) {
		var patches []quilt.Patch
		err := s.use(ctx, func(blob *client.Blob) (err error) {
			patches, err = blob.FindPatches(ctx, identifier)
			if trimmed := strings.TrimRight(identifier, "/"); errors.Is(err, client.ErrNoPatch) && trimmed != identifier && trimmed != "" {
				patches, err = blob.FindPatches(ctx, trimmed)
			}
			return err
		})
		if err != nil {
			return nil, err
		}
		return json.Marshal(patches[0].Span)
	})
	if err == nil {
		err = json.Unmarshal(encoded, &columns)
	}
	return columns, err
}

// withQuilt runs reply on the quilt that id names or lies in.
func (g *gateway) withQuilt(w http.ResponseWriter, r *http.Request, id pasted.ID, reply func(*reading, source) error) error {
	rd, err := g.beginReading(w, r)
	if err != nil {
		return err
	}
	defer rd.end()
	t, err := rd.resolve(id)
	if err != nil {
		return err
	}
	s, err := rd.open(t)
	if err != nil {
		return err
	}
	return reply(rd, s)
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
	return g.withQuilt(w, r, id, func(rd *reading, s source) error {
		var list []byte
		begin := func([]byte) {
			w.Header().Set("Content-Type", "application/json")
			w.Header().Set("Content-Length", strconv.Itoa(len(list)))
			w.WriteHeader(http.StatusOK)
		}
		return rd.send(begin, func(out *sender) error {
			return rd.holding(s.cost(), func() (err error) {
				if list, err = s.listPatches(r.Context()); err == nil {
					out.left = int64(len(list))
					_, err = out.Write(list)
				}
				return err
			})
		})
	})
}

// listPatches returns a quilt's index as JSON.
func (s source) listPatches(ctx context.Context) ([]byte, error) {
	listed := []listedPatch{}
	err := s.use(ctx, func(blob *client.Blob) error {
		patches, err := blob.Patches(ctx)
		for _, patch := range patches {
			listed = append(listed, listedPatch{patch.Identifier, patch.ID(s.id), patch.Tags})
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return json.Marshal(listed)
}
