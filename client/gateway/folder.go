package gateway

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"mime"
	"net/http"
	"net/url"
	"path"
	"strconv"
	"strings"
	"sync"

	"github.com/walrusd/walrusd/client/folder"
	"github.com/walrusd/walrusd/codec"
)

// folderReply is a file of a folder, or a listing. It does not keep the manifest in memory.
type folderReply struct {
	mediaType string
	size      int64
	// cost is the memory that read takes.
	cost int64
	read func(ctx context.Context, w io.Writer, offset, length int64) error
}

// readFolder serves /v1/folders/ID/PATH. It ignores unknown parameters, since stored pages add their own to links.
func (g *gateway) readFolder(w http.ResponseWriter, r *http.Request) error {
	id, err := parseBlobID(r)
	if err != nil {
		return err
	}
	if err := g.checkBlocklist(id); err != nil {
		return err
	}
	if !g.load.reads.enter() {
		return errBusy
	}
	leave := sync.OnceFunc(g.load.reads.leave)
	defer leave()
	reply, err := g.findInFolder(r, id)
	if err != nil {
		return err
	}
	if reply == nil { // links in the page are relative, so they need the slash
		escaped := r.URL.EscapedPath()
		w.Header().Set("Location", "./"+escaped[strings.LastIndex(escaped, "/")+1:]+"/")
		w.WriteHeader(http.StatusMovedPermanently)
		return nil
	}
	request := readRequest{etag: id.String()}
	if notModified(w, r, request.etag) {
		return nil
	}
	part, code, err := request.selectSpan(r, reply.size)
	if err != nil {
		w.Header().Set("Content-Range", fmt.Sprintf("bytes */%d", reply.size))
		return err
	}
	begin := sync.OnceFunc(func() {
		header := w.Header()
		setCacheHeaders(header, request.etag)
		header.Set("Content-Type", reply.mediaType)
		header.Set("Content-Length", strconv.FormatInt(part.length, 10))
		header.Set("Accept-Ranges", "bytes")
		if code == http.StatusPartialContent {
			header.Set("Content-Range", fmt.Sprintf("bytes %d-%d/%d", part.start, part.start+part.length-1, reply.size))
		}
		w.WriteHeader(code)
	})
	if r.Method == http.MethodHead {
		begin()
		return nil
	}
	grant, err := g.load.awaitRead(r.Context(), reply.cost)
	if err != nil {
		return err
	}
	defer grant.release()
	out := &sender{gateway: g, w: w, begin: begin, grant: grant, left: part.length}
	defer out.close()
	err = reply.read(r.Context(), out, part.start, part.length)
	grant.release()
	leave()
	return out.finish(r, folderFailure(err))
}

// findInFolder returns what the request names, or nil for a folder whose path lacks the slash at its end.
func (g *gateway) findInFolder(r *http.Request, id codec.BlobID) (*folderReply, error) {
	f, err := g.openFolder(r.Context(), id)
	if err != nil {
		return nil, folderFailure(err)
	}
	entry, err := f.Stat(r.PathValue("path"))
	switch hasSlash := strings.HasSuffix(r.URL.EscapedPath(), "/"); {
	case err != nil:
		return nil, fail(http.StatusNotFound, "PATH_NOT_FOUND", "%v", err)
	case entry.Mode.IsDir() && !hasSlash:
		return nil, nil
	case entry.Mode.IsDir():
		if index, err := f.File(entry.Path + "/index.html"); err == nil {
			return g.fileReply(index)
		}
		return listingReply(f, entry.Path, r.URL.Query().Get("after"))
	case !entry.Mode.IsRegular():
		return nil, fail(http.StatusNotFound, "PATH_NOT_FOUND", "that is a symbolic link, which the gateway does not follow; its folder's listing shows the target")
	}
	file, err := f.File(entry.Path)
	if err != nil {
		return nil, folderFailure(err)
	}
	return g.fileReply(file)
}

func (g *gateway) fileReply(file *folder.File) (*folderReply, error) {
	for _, pack := range file.Packs {
		if err := g.checkBlocklist(pack); err != nil {
			return nil, err
		}
	}
	if most := g.config.MaxBlobSize; most > 0 && file.Size > most {
		return nil, fail(http.StatusForbidden, reasonTooLarge, "the file has %d bytes, and this gateway serves at most %d", file.Size, most)
	}
	// A range read decodes the whole pack if a member is down, so it needs a whole read's memory.
	mediaType := cmp.Or(mime.TypeByExtension(path.Ext(file.Path)), "application/octet-stream")
	return &folderReply{mediaType: mediaType, size: file.Size, cost: readCost(file.PackSize), read: file.ReadRange}, nil
}

func folderFailure(err error) error {
	switch {
	case errors.Is(err, folder.ErrNotFolder):
		return fail(http.StatusNotFound, "NOT_A_FOLDER", "%v", err)
	case errors.Is(err, folder.ErrScattered):
		return fail(http.StatusForbidden, reasonTooLarge, "%v", err)
	case errors.Is(err, folder.ErrNewerFormat):
		return fail(http.StatusNotImplemented, "NEWER_FOLDER_FORMAT", "%v", err)
	}
	return err
}

// A page of a listing ends at whichever of these it reaches first.
const maxListed, maxListingBytes = 1000, 256 << 10

// listingReply lists the names in dir that sort after after.
func listingReply(f *folder.Folder, dir, after string) (*folderReply, error) {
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
	return &folderReply{mediaType: "text/html; charset=utf-8", size: int64(text.Len()), cost: 1 << 20, read: func(_ context.Context, w io.Writer, offset, length int64) error {
		_, err := w.Write(text.Bytes()[offset:][:length])
		return err
	}}, nil
}
