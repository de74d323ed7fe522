package gateway

import (
	"bytes"
	"context"
	"errors"
	"io"
	"mime"
	"net/http"
	"net/url"
	"path"
	"strings"

	"github.com/walrusd/walrusd/client/folder"
	"github.com/walrusd/walrusd/client/gateway/internal/cache"
	"github.com/walrusd/walrusd/codec"
)

// readFolder serves /v1/folders/ID/PATH.
func (g *gateway) readFolder(w http.ResponseWriter, r *http.Request) error {
	id, err := parseID(r.PathValue("id"))
	if err != nil {
		return err
	}
	rd, err := g.beginReading(w, r)
	if err != nil {
		return err
	}
	defer rd.end()
	t, err := rd.resolve(id)
	if err != nil {
		return err
	}
	found, err := rd.findInFolder(t)
	if err != nil {
		return folderFailure(err)
	}
	if found == nil { // links in the page are relative, so they need the slash
		escaped := r.URL.EscapedPath()
		w.Header().Set("Location", "./"+escaped[strings.LastIndex(escaped, "/")+1:]+"/")
		w.WriteHeader(http.StatusMovedPermanently)
		return nil
	}
	found.ranged = true
	setCacheHeaders(found.Header, t.id.String())
	return folderFailure(rd.serve(*found))
}

// findInFolder returns the file or listing that the request names, or nil for a folder whose path lacks the slash
// at its end. The result does not keep the manifest in memory.
func (rd *reading) findInFolder(t target) (*content, error) {
	f, err := rd.openFolder(t)
	if err != nil {
		return nil, err
	}
	entry, err := f.Stat(rd.r.PathValue("path"))
	switch hasSlash := strings.HasSuffix(rd.r.URL.EscapedPath(), "/"); {
	case err != nil:
		return nil, fail(http.StatusNotFound, "PATH_NOT_FOUND", "%v", err)
	case entry.Mode.IsDir() && !hasSlash:
		return nil, nil
	case entry.Mode.IsDir():
		index, err := f.Stat(entry.Path + "/index.html")
		if err != nil || !index.Mode.IsRegular() {
			return rd.listingContent(f, entry.Path, rd.r.URL.Query().Get("after"))
		}
		entry = index
	case !entry.Mode.IsRegular():
		return nil, fail(http.StatusNotFound, "PATH_NOT_FOUND", "that is a symbolic link, which the gateway does not follow; its folder's listing shows the target")
	}
	file, err := f.File(entry.Path)
	if err != nil {
		return nil, err
	}
	return rd.fileContent(t.id, file)
}

func (rd *reading) fileContent(id codec.BlobID, file *folder.File) (*content, error) {
	for _, pack := range file.Packs {
		if err := rd.checkBlocklist(pack); err != nil {
			return nil, err
		}
	}
	if most := rd.config.MaxBlobSize; most > 0 && file.Size > most {
		return nil, fail(http.StatusForbidden, reasonTooLarge, "the file has %d bytes, and this gateway serves at most %d", file.Size, most)
	}
	// A range read decodes the whole pack if a member is down, so it needs a whole read's memory.
	stored, cost := cache.Content{Key: cache.Part(id, "file", file.Path), Size: file.Size, Fetch: file.ReadRange}, readCost(file.PackSize)
	read := func(ctx context.Context, w io.Writer, offset, length int64) error {
		// If one pack cannot be had, a read by itself finds out whether the range needs it.
		if rd.cache != nil && len(file.Packs) <= maxAskedPacks && rd.locateAll(ctx, file.Packs) == nil {
			return rd.cached(stored, cost)(ctx, w, offset, length)
		}
		return rd.holding(cost, func() error { return file.ReadRange(ctx, w, offset, length) })
	}
	return &content{
		description: typed(mime.TypeByExtension(path.Ext(file.Path))), size: file.Size, read: read, name: file.Path,
		packs: file.Packs[:min(len(file.Packs), maxAskedPacks)],
	}, nil
}

// maxAskedPacks bounds the packs that a request asks about without reading them. A file with more goes past the cache.
const maxAskedPacks = 64

// typed describes content of that type. An empty one is detected.
func typed(mediaType string) description {
	return description{Header: http.Header{"Content-Type": {mediaType}}}
}

func folderFailure(err error) error {
	switch {
	case errors.Is(err, folder.ErrNotFolder):
		return fail(http.StatusNotFound, "NOT_A_FOLDER", "%v", err)
	case errors.Is(err, folder.ErrEncrypted):
		return fail(http.StatusForbidden, "ENCRYPTED_FOLDER", "%v, and a gateway decrypts nothing; use `walrus read --recursive --decrypt`", err)
	case errors.Is(err, folder.ErrScattered):
		return fail(http.StatusForbidden, reasonTooLarge, "%v", err)
	case errors.Is(err, folder.ErrNewerFormat):
		return fail(http.StatusNotImplemented, "NEWER_FOLDER_FORMAT", "%v", err)
	}
	return err
}

// A page of a listing ends at whichever of these it reaches first.
const maxListed, maxListingBytes = 1000, 256 << 10

// listingContent lists the names in dir that sort after after.
func (rd *reading) listingContent(f *folder.Folder, dir, after string) (*content, error) {
	entries, err := f.ListAfter(dir, after)
	if err != nil {
		return nil, err
	}
	page, size := listing{Title: shown(path.Join(f.Name, dir)) + "/", Up: dir != "."}, 0
	for e := range entries {
		name := path.Base(e.Path)
		if len(page.Rows) == maxListed || size > maxListingBytes {
			page.Next = "?after=" + url.QueryEscape(page.Rows[len(page.Rows)-1].name)
			break
		}
		row := newListingRow(name, e)
		page.Rows, size = append(page.Rows, row), size+len(row.Text)+len(row.Link)
	}
	var text bytes.Buffer
	if err := listingPage.Execute(&text, page); err != nil {
		return nil, err
	}
	return &content{description: typed("text/html; charset=utf-8"), size: int64(text.Len()), read: func(_ context.Context, w io.Writer, offset, length int64) error {
		return rd.holding(1<<20, func() error {
			_, err := w.Write(text.Bytes()[offset:][:length])
			return err
		})
	}}, nil
}
