package gateway

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/folder"
	"github.com/walrusd/walrusd/client/internal/uploadrelay"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/pasted"
	"github.com/walrusd/walrusd/internal/testkit/chaintest"
	"github.com/walrusd/walrusd/node/devnet"
	"github.com/walrusd/walrusd/p2p"
	"github.com/walrusd/walrusd/protocols"
)

const pngStart = "\x89PNG\r\n\x1a\n\x00\x00"

func startOneNode(t *testing.T) *devnet.Network {
	network := must(devnet.Start(t.Context(), devnet.Config{Dir: t.TempDir(), Nodes: 1, Shards: 10}))
	t.Cleanup(func() { _ = network.Close() })
	return network
}

func (s site) in(t *testing.T) site { return site{s.gateway, t, s.server} }

// everyRoute stores data as a blob, a quilt's file and a folder's file, and returns each path that reads it.
func (s site) everyRoute(data []byte) []string {
	object := s.put("", data).stored().NewlyCreated.BlobObject
	quilt := s.putQuilt("file", string(data)).storedQuilt()
	dir := s.t.TempDir()
	must(0, os.WriteFile(filepath.Join(dir, "file"), data, 0o644))
	tree := must(folder.New(must(s.client()), "").Store(s.t.Context(), dir, folder.StoreOptions{}))
	id := object.BlobID.String()
	return []string{
		"/v1/blobs/" + id, "/v1/blobs/by-object-id/" + object.ID.String(), fmt.Sprintf("/v1/blobs/%s/byte-range?start=0&length=%d", id, len(data)),
		"/v1/files/" + id + "/file", "/v1alpha/blobs/" + id + "/stream", concatPath + "?ids=" + id,
		"/v1/blobs/by-quilt-patch-id/" + quilt.Patches[0].ID.String(), "/v1/blobs/by-quilt-id/" + quilt.Patches[0].ID.Quilt.String() + "/file",
		"/v1/folders/" + tree.ID.String() + "/file",
	}
}

// raw returns the bytes of the reply to a request without a body.
func (s site) raw(method, path, headers string) string {
	return string(must(io.ReadAll(s.dial("%s %s HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n%s\r\n", method, path, headers))))
}

func TestBrowsersAndCommunityClients(t *testing.T) {
	t.Parallel()
	network := startOneNode(t)
	s, c := startSite(t, network, Config{}), network.Node(0).Client()
	picture := append([]byte(pngStart), randomBytes(3*sniffSize)...)
	pictures := s.everyRoute(picture)

	t.Run("every route gives a type that cannot run script", func(t *testing.T) {
		page := []byte("<!DOCTYPE html><script>alert('größe')</script>")
		for want, stored := range map[string]struct {
			data  []byte
			paths []string
		}{"image/png": {picture, pictures}, utf8Text: {page, s.in(t).everyRoute(page)}} {
			for _, path := range stored.paths {
				headers := []string{"Content-Type: " + want, "Content-Security-Policy: sandbox", "X-Content-Type-Options: nosniff"}
				// A new gateway has remembered no type.
				startSite(t, network, Config{}).do(http.MethodHead, path, nil).is(http.StatusOK, nil, headers...)
				whole := startSite(t, network, Config{}).get(path, "Accept: text/html,*/*;q=0.8")
				whole.is(http.StatusOK, stored.data, headers...)
				s.in(t).get(path, "If-None-Match: "+whole.header.Get("ETag")).is(http.StatusNotModified, nil, "Vary: "+whole.header.Get("Vary"))
				if whole.header.Get("Accept-Ranges") != "" {
					startSite(t, network, Config{}).get(path, "Range: bytes=0-1").is(http.StatusPartialContent, stored.data[:2], headers...)
					startSite(t, network, Config{}).get(path, "Range: bytes=20-").is(http.StatusPartialContent, stored.data[20:], headers...)
				}
			}
		}
		s.in(t).get(pictures[0]+"/byte-range?start=20&length=100").is(http.StatusOK, picture[20:120], "Content-Type: "+unknownType)
	})

	t.Run("the attribute comes before the bytes", func(t *testing.T) {
		reader := must(network.Dial(t.Context()))
		defer reader.Close()
		remote := startSite(t, network, Config{Client: func() *client.Client { return reader }})
		for given, want := range map[string]string{
			"image/svg+xml": "image/svg+xml", "text/html": "text/html", "text/csv": "text/csv; charset=utf-8",
			"text/plain; charset=koi8-r": "text/plain; charset=koi8-r", "a\r\nb: c": utf8Text,
		} {
			data := []byte("é " + given)
			stored := must(c.Store(t.Context(), bytes.NewReader(data), int64(len(data)), client.StoreOptions{Attributes: chaintest.Attributes("content-type", given)}))
			for _, path := range []string{"/v1/blobs/" + stored.ID.String(), "/v1/blobs/by-object-id/" + stored.Object.ID.String(), concatPath + "?ids=" + stored.ID.String()} {
				remote.get(path).is(http.StatusOK, data, "Content-Type: "+want, "Content-Security-Policy: sandbox")
			}
		}
	})

	t.Run("headers have their usual spelling", func(t *testing.T) {
		for _, path := range pictures {
			for _, condition := range []string{"", "If-None-Match: *\r\n"} {
				if got := s.in(t).raw(http.MethodHead, path, condition); !strings.Contains(got, "\r\nETag: ") || strings.Contains(got, "\r\nEtag") {
					t.Errorf("%s gave %s", path, got)
				}
			}
		}
		if got := startSite(t, network, Config{Token: "t"}).raw(http.MethodPut, "/v1/blobs", ""); !strings.Contains(got, "\r\nWWW-Authenticate: Bearer") {
			t.Errorf("a refusal is %s", got)
		}
	})

	t.Run("stray slashes and parameters", func(t *testing.T) {
		s := s.in(t)
		s.server.Client().CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
		defer func() { s.server.Client().CheckRedirect = nil }()
		for _, path := range pictures {
			path, query, _ := strings.Cut(path, "?")
			s.get("/"+path+"/?"+query+"&fbclid=x&utm_source=a;b&=&%zz").is(http.StatusOK, picture)
		}
		s.get("/status/").is(http.StatusOK, []byte("OK"))
		for _, path := range []string{"/v1/blobs/", "/v1/quilts/", "/v1/files/", "/v1/folders", "/v1alpha/"} {
			if got := s.get(path); got.code != http.StatusNotFound && got.code != http.StatusMethodNotAllowed {
				t.Errorf("%s gave %d", path, got.code)
			}
		}
		state := must(c.Chain().State(t.Context()))
		if got := s.put("/?epochs=max", []byte("longest")).stored().NewlyCreated.BlobObject.Storage.End; got != state.Epoch+chain.Epoch(state.MaxEpochsAhead) {
			t.Errorf("epochs=max ends in %d", got)
		}
		body, header := form("dir/", "one", "dir", "two")
		stored := s.do(http.MethodPut, "/v1/quilts/?epochs=max", bytes.NewReader(body), header).storedQuilt()
		s.get("/v1/blobs/by-quilt-id/"+stored.Patches[0].ID.Quilt.String()+"/dir/").is(http.StatusOK, []byte("one"))
		for _, write := range []string{"PUT /v1/blobs?", "PUT /v1/quilts?", "POST " + uploadrelay.UploadPath + "?blob_id=" + unknownID + "&"} {
			method, path, _ := strings.Cut(write, " ")
			if got := s.do(method, path+"fbclid=x", bytes.NewReader(body), header); got.code != http.StatusBadRequest || !bytes.Contains(got.body, []byte("unknown parameter")) {
				t.Errorf("%s gave %d %s", write, got.code, got.body)
			}
		}
	})

	t.Run("IDs as they are pasted", func(t *testing.T) {
		s, blocked := s.in(t), startSite(t, network, Config{Control: new(Control)})
		for _, path := range pictures {
			named := must(pasted.Parse(path))
			id := named.String()
			forms := []string{id + "%20", "%20" + id + "%0D"}
			if named.Kind != pasted.KindObject {
				forms = append(forms, id+"=")
			}
			if named.Kind != pasted.KindObject && named.Kind != pasted.KindPatch {
				forms = append(forms, pasted.FormatDecimal(named.Blob), must(c.Objects(t.Context(), named.Blob))[0].ID.String())
			}
			blocked.config.Control.SetBlocklist([]codec.BlobID{must(named.Resolve(t.Context(), c.Object))})
			for _, form := range forms {
				s.get(strings.Replace(path, id, form, 1)).is(http.StatusOK, picture)
				blocked.get(strings.Replace(path, id, form, 1)).fails(http.StatusUnavailableForLegalReasons, "FORBIDDEN_BLOB")
			}
			if named.Kind != pasted.KindFolderFile {
				s.get("/v1/blobs/"+url.PathEscape("https://gateway.example"+path)).is(http.StatusOK, picture)
			}
		}
		blob, patch := filepath.Base(pictures[0]), filepath.Base(pictures[6])
		s.get("/v1/blobs/"+patch).is(http.StatusOK, picture)
		s.get("/v1/blobs/https://explorer.example/blob/"+blob).is(http.StatusOK, picture)
		for path, advice := range map[string]string{
			"/v1alpha/blobs/" + patch + "/stream": "by-quilt-patch-id", "/v1/blobs/by-quilt-patch-id/" + blob: "/patches", "/v1/blobs/by-object-id/" + blob: "GET /v1/blobs/" + blob,
			"/v1/blobs/" + url.PathEscape("https://gateway.example/v1/folders/"+blob+"/file"): "GET /v1/folders/" + blob,
		} {
			if got := s.get(path); got.code != http.StatusBadRequest || !bytes.Contains(got.body, []byte(advice)) {
				t.Errorf("%s gave %d %s", path, got.code, got.body)
			}
		}
		s.get("/v1/blobs/"+blob+"/other").fails(http.StatusNotFound, "")
		query := fmt.Sprintf("?blob_id=%s&deletable_blob_object=%s%%0D", pasted.FormatDecimal(must(codec.ParseBlobID(blob))), filepath.Base(pictures[1]))
		must(uploadrelay.ParseCertificate(s.do(http.MethodPost, uploadrelay.UploadPath+"/"+query, bytes.NewReader(picture)).body))
	})

	t.Run("a second store has the event and the object", func(t *testing.T) {
		s, data := s.in(t), []byte("twice")
		first := s.put("?permanent=true&epochs=5", data).stored().NewlyCreated.BlobObject
		want := Event(must(c.Status(t.Context(), first.BlobID)).Event)
		if again := s.put("?permanent=true&epochs=5", data).stored().AlreadyCertified; again.Object != first.ID || again.Event != want || want == (Event{}) {
			t.Errorf("got %+v, and the members have %+v", again, want)
		}
		if again := s.putQuilt("file", string(picture)).storedQuilt().Result.AlreadyCertified; again.Object == (chain.ObjectID{}) || again.Event.Transaction == (chain.Digest{}) {
			t.Errorf("a deletable quilt got %+v", again)
		}
	})

	t.Run("a wrapped body is stored as it is, with a warning", func(t *testing.T) {
		s := s.in(t)
		body, header := form("file", "wrapped")
		first := s.put("", body, header).stored().NewlyCreated
		s.get("/v1/blobs/"+first.BlobObject.BlobID.String()).is(http.StatusOK, body)
		again := s.put("", body, "Content-Encoding: gzip").stored().AlreadyCertified
		if !strings.Contains(first.Warning, "form") || !strings.Contains(again.Warning, "Content-Encoding") || !strings.Contains(again.Warning, "--data-binary") {
			t.Errorf("the warnings are %q and %q", first.Warning, again.Warning)
		}
		if plain := s.put("", body, "Content-Encoding: identity"); bytes.Contains(plain.body, []byte("warning")) {
			t.Errorf("a plain body got %s", plain.body)
		}
		s.do(http.MethodPut, "/v1/quilts", bytes.NewReader(body), header, "Content-Encoding: gzip").fails(http.StatusBadRequest, "")
	})

	t.Run("no tag acts beyond its reply", func(t *testing.T) {
		const tags = `[{"identifier": "a", "tags": {"Set-Cookie": "a=b", "clear-site-data": "\"*\"", "X-Accel-Redirect": "/x", "refresh": "0", "etag": "x", "author": "ann"}}]`
		path := "/v1/blobs/by-quilt-patch-id/" + s.in(t).putQuilt("a", "", "_metadata", tags).storedQuilt().Patches[0].ID.String()
		got := startSite(t, network, Config{AllTagHeaders: true}).get(path)
		if got.is(http.StatusOK, nil, "Author: ann", "Set-Cookie: ", "Clear-Site-Data: ", "X-Accel-Redirect: ", "Refresh: "); slices.Contains(got.header.Values("ETag"), "x") {
			t.Errorf("a tag set the ETag: %v", got.header)
		}
		startSite(t, network, Config{AllTagHeaders: true, AllowedHeaders: []string{"refresh"}}).get(path).is(http.StatusOK, nil, "Refresh: 0", "Set-Cookie: ")
	})

	t.Run("only new objects that stay here are burned", func(t *testing.T) {
		host := must(p2p.New(p2p.Config{}))
		defer host.Close()
		account := &burning{Account: must(c.Account())}
		user := client.New(protocols.Over(host), c.Chain(), account, client.Options{})
		s := startSite(t, network, Config{Client: func() *client.Client { return user }, BurnAfterStore: true})
		s.put("", picture).stored()
		s.put("?epochs=2", []byte("longest")).stored()
		s.put("?epochs=6&permanent=true", []byte("twice")).stored()
		s.put("?send_object_to="+chain.Address{1}.String(), []byte("sent")).stored()
		want := []chain.ObjectID{s.put("", []byte("new")).stored().NewlyCreated.BlobObject.ID, s.putQuilt("new", "").storedQuilt().Result.NewlyCreated.BlobObject.ID}
		if !slices.Equal(account.burned, want) {
			t.Errorf("burned %v, want %v", account.burned, want)
		}
	})

	t.Run("an expired blob says when", func(t *testing.T) {
		reader := must(network.Dial(t.Context()))
		defer reader.Close()
		s, remote := s.in(t), startSite(t, network, Config{Client: func() *client.Client { return reader }})
		var paths []string
		for _, owner := range []chain.Address{{}, {0xff, 0xff}} {
			paths = append(paths, "/v1/blobs/"+s.put("?send_object_to="+owner.String(), owner[:]).stored().NewlyCreated.BlobObject.BlobID.String())
		}
		for _, says := range []string{"expired when epoch 2 began, at 2", "expired when epoch 2 began, and this is epoch 3"} {
			must(must(c.Account()).(*local.Account).AdvanceEpoch(t.Context()))
			waitFor(t, "the change", func() bool { return !must(c.Chain().State(t.Context())).Changing })
			for _, path := range append(paths, pictures[:6]...) {
				for _, s := range []site{s, remote} {
					waitFor(t, path+" to have "+says, func() bool { return bytes.Contains(s.get(path).body, []byte(says)) })
					s.get(path).fails(http.StatusNotFound, "BLOB_NOT_FOUND")
				}
			}
		}
		if got := s.get("/v1/blobs/" + unknownID); !bytes.Contains(got.body, []byte("never certified")) {
			t.Errorf("an unknown blob got %s", got.body)
		}
	})
}

// burning gives an account of a private network Sui's Burn, and only records the calls.
type burning struct {
	chain.Account
	burned []chain.ObjectID
}

func (b *burning) Burn(_ context.Context, objects ...chain.ObjectID) ([]chain.ObjectID, error) {
	b.burned = append(b.burned, objects...)
	return objects, nil
}

var detections = map[string]string{
	"": unknownType, "\x00\x01": unknownType, pngStart: "image/png", "%PDF-1.7\n": "application/pdf", "\xff\xd8\xff\xe0": "image/jpeg",
	"\x00\x00\x00\x1cftypavif": "image/avif", "fLaC\x00": "audio/flac", "RIFF\x00\x00\x00\x00WAVE": "audio/wav", "\xff\xfea\x00": "text/plain; charset=utf-16le",
	"größe\r\n": utf8Text, "BMW makes cars": utf8Text, "gr\xf6\xdfe": "text/plain", "ends within \xc3": "text/plain",
	strings.Repeat("a", sniffSize-2) + "€": utf8Text, "<html>\x00": unknownType, "<html>\xf6": "text/plain",
	"<html>": utf8Text, `<?xml version="1.0"?><svg>`: utf8Text, "<svg onload=alert(1)>": utf8Text,
}

func TestDetectType(t *testing.T) {
	for head, want := range detections {
		if got := detectType([]byte(head)); got != want {
			t.Errorf("%.40q gave %s, want %s", head, got, want)
		}
	}
}

func FuzzDetectType(f *testing.F) {
	for head := range detections {
		f.Add([]byte(head))
	}
	f.Fuzz(func(t *testing.T, head []byte) {
		if got := detectType(head); got == "" || strings.Contains(got, "html") || strings.Contains(got, "xml") || strings.Contains(got, "javascript") {
			t.Errorf("%q gave %q", head, got)
		}
	})
}
