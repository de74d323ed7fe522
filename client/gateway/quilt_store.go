package gateway

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"mime"
	"mime/multipart"
	"net/http"
	"strings"

	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/gateway/schema"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/codec/quilt"
	"github.com/walrusd/walrusd/internal/spill"
)

const (
	// tagsField is the form field that holds the files' tags, and is no file itself.
	tagsField = "_metadata"
	// maxPadding is how many times the limit of an upload its quilt may be. Every file takes a whole column, so one
	// large file among hundreds of tiny ones makes a quilt hundreds of times the size of its upload.
	maxPadding = 4
)

func badForm(format string, args ...any) error {
	return fail(http.StatusBadRequest, "MALFORMED_REQUEST", format, args...)
}

func (g *gateway) storeQuilt(w http.ResponseWriter, r *http.Request) error {
	request, c, state, err := g.checkStore(r)
	if err != nil {
		return err
	}
	kind, parameters, _ := mime.ParseMediaType(r.Header.Get("Content-Type"))
	if kind != "multipart/form-data" || parameters["boundary"] == "" {
		return refuse(http.StatusBadRequest, "a quilt is sent as multipart/form-data with a field for each file, as with curl -F NAME=@FILE")
	}
	if isEncoded(r) {
		return refuse(http.StatusBadRequest, "the gateway does not undo a Content-Encoding; send the form without one, as with curl -X PUT -F NAME=@FILE URL")
	}
	if err := request.permit.spendOnQuilt(r); err != nil {
		return err
	}
	limit, flag := g.config.MaxQuiltBodySize, "--max-quilt-body-size"
	if limit == 0 {
		limit, flag = g.config.MaxBodySize, "--max-body-size"
	}
	body, contents := spill.NewBuffer(g.config.TempDir, chunkSize), spill.NewBuffer(g.config.TempDir, chunkSize)
	defer body.Close()
	defer contents.Close()
	most, why := limit, "this gateway's "+flag
	if permitted := request.permit.formLimit(); permitted > 0 && (most == 0 || permitted < most) {
		most, why = permitted, "more than a quilt of the JWT's size needs"
	}
	if err := g.receive(body, w, r, state.Shards, most, why); err != nil {
		return err
	}
	q, err := g.unpack(r.Context(), body, parameters["boundary"], contents, state.Shards)
	if err != nil {
		return err
	}
	_ = body.Close() // frees its disk space for the store
	// The smallest quilt, whose symbols have two bytes, passes any limit.
	if size := q.Layout().Size(); limit > 0 && size/maxPadding > limit && q.Layout().SymbolSize() > 2 {
		return refuse(http.StatusRequestEntityTooLarge,
			"these files make a quilt of %d bytes, over %d times this gateway's %s; store the large ones apart from the small ones", size, maxPadding, flag)
	}
	result, err := g.storeBlob(r.Context(), c, q.Layout().Size(), request, func(options client.StoreOptions) (*client.StoreResult, error) {
		return c.StoreQuilt(r.Context(), q, options)
	})
	if err != nil {
		return err
	}
	g.extendWriteDeadline(w)
	writeJSON(w, http.StatusOK, schema.QuiltReply{Result: schema.NewStoreReply(result), Patches: schema.NewStoredPatches(result.ID, q.Patches())})
	return nil
}

// unpack lays out the quilt of a form, whose files it copies to contents. It queues like a store, since it holds
// their identifiers and tags in memory.
func (g *gateway) unpack(ctx context.Context, body *spill.Buffer, boundary string, contents *spill.Buffer, shards int) (*quilt.Quilt, error) {
	leave, err := g.admitStore(ctx, body.Size())
	if err != nil {
		return nil, err
	}
	defer leave()
	var (
		form  = multipart.NewReader(io.MultiReader(io.NewSectionReader(body, 0, body.Size()), strings.NewReader("\r\n"), cutShort{}), boundary)
		files []quilt.File
		tags  map[string]map[string]string
		named int
	)
	for {
		part, err := form.NextRawPart()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, badForm("the form is malformed: %.200v", err)
		}
		name := part.FormName()
		switch named += len(name); {
		case name == tagsField && tags != nil:
			return nil, badForm("the form has %s twice", tagsField)
		case name == tagsField:
			if tags, err = parseTags(part); err != nil {
				return nil, err
			}
			continue
		case len(files) == quilt.MaxFiles(shards):
			return nil, badForm("a quilt holds at most %d files at %d shards; make several", len(files), shards)
		case named > quilt.MaxIndexSize:
			return nil, badForm("the identifiers take more than %d bytes; shorten them", quilt.MaxIndexSize)
		}
		start := contents.Size()
		size, err := io.Copy(contents, part)
		if errors.As(err, new(*fs.PathError)) {
			return nil, fmt.Errorf("keep the upload: %w", err)
		} else if err != nil {
			return nil, badForm("the form's field %.60q is malformed: %.200v", name, err)
		}
		files = append(files, quilt.File{Identifier: name, Content: io.NewSectionReader(contents, start, size)})
	}
	for i := range files {
		files[i].Tags = tags[files[i].Identifier]
	}
	return quilt.New(shards, files)
}

// cutShort follows the last line of a form, so that only its closing boundary gives io.EOF. Package multipart would
// also take a body that ends within a field's header for complete.
type cutShort struct{}

func (cutShort) Read([]byte) (int, error) { return 0, io.ErrUnexpectedEOF }

// parseTags returns the tags for each identifier, and never a nil map. A value that is no string becomes its JSON text.
func parseTags(field io.Reader) (map[string]map[string]string, error) {
	text, err := io.ReadAll(io.LimitReader(field, quilt.MaxIndexSize+1))
	if len(text) > quilt.MaxIndexSize {
		return nil, badForm("%s has more than %d bytes; shorten the tags", tagsField, quilt.MaxIndexSize)
	}
	bad := func(err error) error {
		return badForm(`%s must be JSON such as [{"identifier": "a", "tags": {"key": "value"}}]: %.200v`, tagsField, err)
	}
	var entries []json.RawMessage
	if err == nil {
		err = json.Unmarshal(text, &entries)
	}
	if err != nil {
		return nil, bad(err)
	} else if len(entries) > codec.MaxShards {
		return nil, badForm("%s has %d entries, more than any quilt has files", tagsField, len(entries))
	}
	all := map[string]map[string]string{}
	for _, raw := range entries {
		var entry struct {
			Identifier *string
			Tags       map[string]json.RawMessage
		}
		switch err := json.Unmarshal(raw, &entry); {
		case err != nil:
			return nil, bad(err)
		case entry.Identifier == nil:
			return nil, bad(errors.New("an entry has no identifier"))
		case all[*entry.Identifier] != nil:
			return nil, badForm("%s has the identifier %.60q twice", tagsField, *entry.Identifier)
		}
		all[*entry.Identifier] = map[string]string{}
		for key, value := range entry.Tags {
			all[*entry.Identifier][key] = tagText(value)
		}
	}
	return all, nil
}

func tagText(value json.RawMessage) (text string) {
	if value[0] == '"' && json.Unmarshal(value, &text) == nil {
		return text
	}
	var compact bytes.Buffer
	_ = json.Compact(&compact, value) // it has been parsed
	return compact.String()
}
