package gateway

import (
	"encoding/base64"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/walrusd/walrusd/chain"
)

func TestTicketOpensOneBlobForAWhile(t *testing.T) {
	s := startAccount(t, chain.VotingRules, Config{})
	file := accountJSON[storedReply](s.upload("blobs", "a.html", "keep=true", []byte("file")))
	tree := accountJSON[storedReply](s.upload("folders", "tree", "keep=true", folderArchive(map[string][]byte{"in/b": []byte("inner")})))
	fileLink, ends := s.tickets.link(heldBlob{object: chain.Blob{BlobID: file.BlobID}, name: file.Name})
	treeLink, _ := s.tickets.link(heldBlob{object: chain.Blob{BlobID: tree.BlobID}, folder: tree.Folder})
	if left := time.Until(ends); left < ticketLife-2*time.Hour || left > ticketLife {
		t.Errorf("the ticket ends in %v", left)
	}
	s.get(fileLink).is(http.StatusOK, []byte("file"), "Content-Security-Policy: sandbox", "Referrer-Policy: no-referrer")
	s.get(treeLink+"in/b").is(http.StatusOK, []byte("inner"))
	if listing := s.get(treeLink + "in"); !strings.Contains(string(listing.body), `href="./b"`) {
		t.Errorf("the subfolder gives %d %s", listing.code, listing.body)
	}

	text := strings.Split(fileLink, "/")[3]
	bad := []string{text[:20], "!", s.tickets.sign(ticket{id: file.BlobID, ends: time.Now()}), newTicketSigner(s.config.Control).sign(ticket{id: file.BlobID, ends: ends})}
	for i := range ticketBodySize + ticketMACSize {
		raw := must(base64.RawURLEncoding.DecodeString(text))
		raw[i] ^= 1
		bad = append(bad, base64.RawURLEncoding.EncodeToString(raw))
	}
	for _, text := range bad {
		s.get(ticketPath+text+"/a").fails(http.StatusUnauthorized, "")
	}
	if err := s.config.Control.SetToken("another"); err != nil {
		t.Fatal(err)
	}
	s.get(fileLink).fails(http.StatusUnauthorized, "")
}
