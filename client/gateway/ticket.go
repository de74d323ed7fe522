package gateway

import (
	"cmp"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"net/http"
	"time"

	"github.com/walrusd/walrusd/codec"
)

// On a closed network reads need the token, and a link cannot carry that. So the account's owner is given links with
// a ticket, which lets anyone read one file or folder for a few hours. It is in the path, so a folder's relative links have it too.
const ticketPath = "/v1/tickets/"

// A ticket ends ticketLife after the start of the hour in which it was made, so a list's links seldom change.
const ticketLife = 4 * time.Hour

// ticket is leave to read one blob.
type ticket struct {
	id       codec.BlobID
	isFolder bool
	ends     time.Time
}

// A ticket's text is the base64 of a byte for its kind, the blob ID, the end in seconds, and a MAC of these.
const (
	ticketBodySize = 1 + len(codec.BlobID{}) + 8
	ticketMACSize  = 16
)

// ticketSigner makes and checks tickets. Its key is random, so a ticket tells nothing of the token and ends with the
// process. The token is signed too, so replacing it ends every ticket.
type ticketSigner struct {
	key     string
	control *Control
}

func newTicketSigner(control *Control) ticketSigner { return ticketSigner{rand.Text(), control} }

func (s ticketSigner) mac(body []byte) []byte {
	mac := hmac.New(sha256.New, []byte(s.key))
	mac.Write(body)
	if token := s.control.token.Load(); token != nil {
		mac.Write(*token)
	}
	return mac.Sum(nil)[:ticketMACSize]
}

func (s ticketSigner) sign(t ticket) string {
	body := []byte{0}
	if t.isFolder {
		body[0] = 1
	}
	body = binary.BigEndian.AppendUint64(append(body, t.id[:]...), uint64(t.ends.Unix()))
	return base64.RawURLEncoding.EncodeToString(append(body, s.mac(body)...))
}

// Whoever gets this has followed a link in a browser, so it is plain text.
var errBadTicket = refuse(http.StatusUnauthorized, "This link has ended, or is incomplete. Ask for a new one, or reload the page that it came from.")

func (s ticketSigner) check(text string) (t ticket, err error) {
	raw, err := base64.RawURLEncoding.DecodeString(text)
	if err != nil || len(raw) != ticketBodySize+ticketMACSize || !hmac.Equal(raw[ticketBodySize:], s.mac(raw[:ticketBodySize])) {
		return t, errBadTicket
	}
	t.isFolder = raw[0] == 1
	rest := raw[1+copy(t.id[:], raw[1:]):]
	if t.ends = time.Unix(int64(binary.BigEndian.Uint64(rest)), 0); !time.Now().Before(t.ends) {
		return t, errBadTicket
	}
	return t, nil
}

// link returns a path with a ticket for a blob, and when that ends.
func (s ticketSigner) link(b heldBlob) (path string, ends time.Time) {
	t := ticket{id: b.object.BlobID, isFolder: b.folder != nil, ends: time.Now().Truncate(time.Hour).Add(ticketLife).UTC()}
	if path = ticketPath + s.sign(t) + "/"; !t.isFolder {
		path += cmp.Or(linkName(b.name), t.id.String())
	}
	return path, t.ends
}

// readByTicket serves /v1/tickets/TICKET/PATH as /v1/files or /v1/folders would.
func (g *gateway) readByTicket(w http.ResponseWriter, r *http.Request) error {
	t, err := g.tickets.check(r.PathValue("ticket"))
	if err != nil {
		return err
	}
	// A stored page's links must not give the ticket away. It has no origin, so its own images count as another's.
	w.Header().Set("Referrer-Policy", "no-referrer")
	w.Header().Set("Cross-Origin-Resource-Policy", "cross-origin")
	if r.SetPathValue("id", t.id.String()); t.isFolder {
		return g.readFolder(w, r)
	}
	return g.readFile(w, r)
}
