package gateway

import (
	"archive/tar"
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/folder"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/node"
	"github.com/walrusd/walrusd/node/devnet"
)

// startAccount serves the account of a lone node, whose largest blob has 384 KiB.
func startAccount(t *testing.T, rules uint32, config Config) site {
	network := must(devnet.Start(t.Context(), devnet.Config{
		Dir: t.TempDir(), Nodes: 1, Shards: 4, Configure: func(_ int, c *node.Config) { c.Genesis.Rules = rules },
	}))
	t.Cleanup(func() { _ = network.Close() })
	config.ManageAccount = true
	return startSite(t, network, config)
}

func accountJSON[T accountReply | listReply | storedReply](r reply) (value T) {
	r.t.Helper()
	if err := json.Unmarshal(r.body, &value); err != nil || r.code != http.StatusOK {
		r.t.Fatalf("got %d %s (%v)", r.code, r.body, err)
	}
	return value
}

func (s site) upload(kind, name, lifetime string, data []byte) reply {
	s.t.Helper()
	return s.do(http.MethodPut, accountPath+"/"+kind+"?name="+url.QueryEscape(name)+"&"+lifetime, bytes.NewReader(data))
}

func (s site) accountBlobs(query string) listReply {
	s.t.Helper()
	return accountJSON[listReply](s.get(accountPath + "/blobs?" + query))
}

func (s site) changeBlob(method string, id codec.BlobID, rest string) reply {
	s.t.Helper()
	return s.do(method, accountPath+"/blobs/"+id.String()+rest, nil)
}

func folderArchive(files map[string][]byte) []byte {
	var out bytes.Buffer
	w := tar.NewWriter(&out)
	for _, name := range slices.Sorted(maps.Keys(files)) {
		_ = w.WriteHeader(&tar.Header{Name: name, Size: int64(len(files[name])), Mode: 0o644})
		must(w.Write(files[name]))
	}
	_ = w.Close()
	return out.Bytes()
}

func TestAccountFiles(t *testing.T) {
	s := startAccount(t, chain.VotingRules, Config{})
	if got := accountJSON[accountReply](s.get(accountPath)); !got.CanKeep || !got.CanName || got.Paid || got.MaxFileSize != codec.MaxBlobSize(4) {
		t.Errorf("the account is %+v", got)
	}
	const hostile = `<b>?#%2e\.html`
	stored := map[string]storedReply{}
	for _, name := range []string{"b.txt", hostile, "C.png", "a.txt"} {
		stored[name] = accountJSON[storedReply](s.upload("blobs", name, "epochs=2", []byte(name)))
	}
	permanent := s.put("?permanent=true", []byte("nameless")).stored().NewlyCreated.BlobObject.BlobID
	s.get(stored[hostile].Link).is(http.StatusOK, []byte(hostile), "Content-Type: text/html; charset=utf-8", "Content-Security-Policy: sandbox")
	if again := accountJSON[storedReply](s.upload("blobs", "copy.txt", "epochs=2", []byte("a.txt"))); !again.AlreadyStored || again.Name != "a.txt" || stored["a.txt"].AlreadyStored {
		t.Errorf("the same bytes under another name gave %+v", again)
	}

	var names []string
	for page := s.accountBlobs("limit=2"); ; page = s.accountBlobs("limit=2&after=" + page.Next) {
		for _, blob := range page.Blobs {
			names = append(names, fmt.Sprint(blob.Name, " ", blob.Deletable))
		}
		if len(names) == 2 { // the next page starts in the right place, though the last one's end is gone
			s.changeBlob(http.MethodDelete, stored["a.txt"].BlobID, "").is(http.StatusNoContent, nil)
		}
		if page.Next == "" {
			break
		}
	}
	if want := []string{hostile + " true", "a.txt true", "b.txt true", "C.png true", " false"}; !slices.Equal(names, want) {
		t.Errorf("the pages have %q", names)
	}
	s.changeBlob(http.MethodDelete, stored["a.txt"].BlobID, "").fails(http.StatusNotFound, "BLOB_NOT_FOUND")
	s.changeBlob(http.MethodDelete, permanent, "").fails(http.StatusBadRequest, "NOT_DELETABLE")

	id := stored["C.png"].BlobID
	s.changeBlob(http.MethodPost, id, "/extend?epochs=3").is(http.StatusNoContent, nil)
	s.changeBlob(http.MethodPost, id, "/extend?epochs=9999").fails(http.StatusBadRequest, "MALFORMED_REQUEST")
	if found := s.accountBlobs("search=c.P"); found.Total != 1 || found.Blobs[0].EndEpoch != stored["C.png"].EndEpoch+3 || !found.Blobs[0].Ends.After(time.Now()) {
		t.Errorf("the search found %+v", found)
	}
	s.changeBlob(http.MethodPost, id, "/keep").is(http.StatusNoContent, nil)
	if found := s.accountBlobs("search=" + id.String()); found.Total != 1 || !found.Blobs[0].Kept || !found.Blobs[0].Ends.IsZero() {
		t.Errorf("the kept blob is %+v", found)
	}

	// A large account's inventory is used again, until these routes change something.
	cache := &inventoryCache{turn: make(slots, 1)}
	count := func() int {
		held := must(cache.get(t.Context(), accountClient{Client: s.config.Client()}))
		cache.last.objects = largeInventory + 1
		return len(held.blobs)
	}
	before := count()
	s.keep([]byte("by another route"))
	reused := count()
	if cache.outdate(); reused != before || count() != before+1 {
		t.Errorf("the inventory has %d blobs, then %d, then %d", before, reused, count())
	}

	for _, name := range []string{"", "..", "a/b", "\xff", strings.Repeat("n", maxName+1)} {
		s.upload("blobs", name, "keep=true", nil).fails(http.StatusBadRequest, "MALFORMED_REQUEST")
	}
	s.upload("blobs", "a", "", nil).fails(http.StatusBadRequest, "")
	for _, query := range []string{"limit=0", "limit=1001", "after=!", "other=1"} {
		s.get(accountPath+"/blobs?"+query).fails(http.StatusBadRequest, "")
	}
}

func TestAccountFolders(t *testing.T) {
	s := startAccount(t, chain.VotingRules, Config{MaxBodySize: 600_000})
	c := s.config.Client()
	files := map[string][]byte{"deep/large": randomBytes(500_000), "a.txt": []byte("one")}
	first := accountJSON[storedReply](s.upload("folders", "photos", "epochs=2", folderArchive(files)))
	files["a.txt"] = []byte("two")
	second := accountJSON[storedReply](s.upload("folders", "photos", "epochs=2", folderArchive(files)))
	if again := accountJSON[storedReply](s.upload("folders", "photos", "epochs=2", folderArchive(files))); !again.AlreadyStored || again.BlobID != second.BlobID {
		t.Errorf("the same folder again is %+v", again)
	}
	if got := s.accountBlobs(""); got.Total != 2 || got.LoosePacks != 0 || got.Blobs[0].BlobID != second.BlobID || got.Blobs[1].Size != 500_003 || got.Blobs[1].Folder.Files != 2 {
		t.Fatalf("the list is %+v", got)
	}

	pack := must(folder.Open(t.Context(), c, first.BlobID)).Packs[0]
	s.changeBlob(http.MethodDelete, pack, "").fails(http.StatusBadRequest, "BELONGS_TO_FOLDER")
	s.changeBlob(http.MethodPost, first.BlobID, "/extend?epochs=1").is(http.StatusNoContent, nil)
	s.changeBlob(http.MethodPost, second.BlobID, "/keep").is(http.StatusNoContent, nil)
	for _, version := range s.accountBlobs("").Blobs {
		if version.Folder.ShortPacks > 0 || !version.Kept && version.EndEpoch != first.EndEpoch+1 {
			t.Errorf("a version is %+v, %+v", version, version.Folder)
		}
	}
	s.changeBlob(http.MethodDelete, first.BlobID, "").is(http.StatusNoContent, nil)
	s.get(second.Link+"deep/large").is(http.StatusOK, files["deep/large"])

	s.upload("folders", "bad", "keep=true", folderArchive(map[string][]byte{"../up": nil})).fails(http.StatusBadRequest, "MALFORMED_REQUEST")
	s.upload("folders", "large", "keep=true", make([]byte, 600_001)).fails(http.StatusRequestEntityTooLarge, "")
	s.changeBlob(http.MethodDelete, second.BlobID, "").is(http.StatusNoContent, nil)
	if left := must(c.List(t.Context(), false)); len(left) > 0 {
		t.Errorf("these are left: %+v", left)
	}

	// A pack without its manifest is counted, and an ordinary blob of the same size is listed.
	orphaned := accountJSON[storedReply](s.upload("folders", "small", "keep=true", folderArchive(map[string][]byte{"a": {1}})))
	must(c.Delete(t.Context(), must(c.Objects(t.Context(), orphaned.BlobID))))
	size := must(c.List(t.Context(), false))[0].Size
	ordinary := must(c.Store(t.Context(), bytes.NewReader(make([]byte, size)), size, client.StoreOptions{}))
	if got := s.accountBlobs(""); got.LoosePacks != 1 || got.Total != 1 || got.Blobs[0].BlobID != ordinary.ID {
		t.Errorf("the list is %+v", got)
	}
}

func TestAccountOnTheFirstRules(t *testing.T) {
	s := startAccount(t, 1, Config{})
	if got := accountJSON[accountReply](s.get(accountPath)); got.CanKeep || got.CanName {
		t.Errorf("the account is %+v", got)
	}
	s.upload("blobs", "a", "keep=true", nil).fails(http.StatusBadRequest, "CANNOT_KEEP")
	s.upload("blobs", "a", "epochs=1", nil).fails(http.StatusBadRequest, "CANNOT_NAME")
	stored := accountJSON[storedReply](s.upload("folders", "notes", "epochs=3", folderArchive(map[string][]byte{"a": {1}})))
	s.changeBlob(http.MethodPost, stored.BlobID, "/keep").fails(http.StatusBadRequest, "CANNOT_KEEP")
	if got := s.accountBlobs("").Blobs; len(got) != 1 || got[0].Name != "notes" || got[0].Kept || got[0].Ends.IsZero() {
		t.Errorf("the list is %+v", got)
	}
}

// A caller that is let in meets the missing client, and gets 503.
func TestOnlyTheOwnerReachesTheAccount(t *testing.T) {
	const admitted, local, remote = "BLOB_UNAVAILABLE", "127.0.0.1:5000", "192.0.2.1:5000"
	open, locked := Config{ManageAccount: true, AllowOrigins: []string{"*"}}, Config{ManageAccount: true, Token: "secret"}
	key := []byte("a key of thirty-two bytes, or so")
	publisher := Config{ManageAccount: true, JWT: &JWTConfig{Key: key}, Relay: RelayConfig{Open: true}}
	permit := must(jwt.NewWithClaims(jwt.SigningMethodHS256, jwt.MapClaims{"jti": "1", "exp": time.Now().Add(time.Hour).Unix()}).SignedString(key))
	for _, c := range []struct {
		config               Config
		from, header, reason string
	}{
		{open, local, "", admitted},
		{open, local, "Origin: http://127.0.0.1:31415", admitted},
		{open, local, "Sec-Fetch-Site: same-origin", admitted},
		{open, remote, "", "TOKEN_REQUIRED"},
		{open, local, "X-Forwarded-For: 192.0.2.1", "TOKEN_REQUIRED"},
		{open, local, "Proto: HTTP/1.0", "TOKEN_REQUIRED"},
		{open, local, "X-Forwarded-Proto: https", "TOKEN_REQUIRED"},
		{open, local, "Host: 192.0.2.1:31415", "TOKEN_REQUIRED"},
		{open, local, "Host: rebound.example:31415", "HOST_NOT_ALLOWED"},
		{open, local, "Origin: https://app.example", "ORIGIN_NOT_ALLOWED"},
		{open, local, "Origin: null", "ORIGIN_NOT_ALLOWED"},
		{open, local, "Sec-Fetch-Site: same-site", "ORIGIN_NOT_ALLOWED"},
		{locked, remote, "Walrus-Token: secret", admitted},
		{locked, local, "Authorization: Bearer secret", "INVALID_TOKEN"},
		{locked, local, "Walrus-Token: wrong", "INVALID_TOKEN"},
		{locked, local, "", "INVALID_TOKEN"},
		{publisher, local, "", "TOKEN_REQUIRED"},
		{publisher, local, "Authorization: Bearer " + permit, "TOKEN_REQUIRED"},
		{Config{ManageAccount: true, ReadOnly: true}, local, "", "READ_ONLY"},
		{Config{}, local, "", "NOT_MANAGED"},
	} {
		c.config.Client = noClient
		handler := must(New(c.config))
		for _, route := range []string{"GET ", "GET /blobs", "PUT /blobs", "PUT /folders", "POST /blobs/ID/keep", "POST /blobs/ID/extend", "DELETE /blobs/ID", "OPTIONS /blobs/ID"} {
			method, path, _ := strings.Cut(route, " ")
			request, got := httptest.NewRequest(method, "http://127.0.0.1:31415"+accountPath+path, nil), httptest.NewRecorder()
			request.RemoteAddr = c.from
			switch name, value, _ := strings.Cut(c.header, ": "); name {
			case "Host":
				request.Host = value
			case "Proto":
				request.ProtoMinor = 0
			default:
				request.Header.Set(name, value)
			}
			handler.ServeHTTP(got, request)
			if method != http.MethodOptions && !strings.Contains(got.Body.String(), `"`+c.reason+`"`) || got.Header().Get("Access-Control-Allow-Origin") != "" {
				t.Errorf("%s from %s with %q gave %v %s, want %s", route, c.from, c.header, got.Header(), got.Body, c.reason)
			}
		}
	}
}
