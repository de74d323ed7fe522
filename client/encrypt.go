package client

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"filippo.io/age"
	"filippo.io/age/agessh"
	"golang.org/x/crypto/ssh"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client/internal/agefile"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/spill"
)

// abandonTimeout bounds the deletion of the blob object that a failed encrypted store has left.
const abandonTimeout = 5 * time.Second

// Recipient is a public key that a blob can be encrypted to, such as ParseRecipient returns. String must give the
// same text for the same key and for no other, since a folder records it.
type Recipient interface {
	age.Recipient
	fmt.Stringer
}

type sshRecipient struct {
	age.Recipient
	text string
}

func (r sshRecipient) String() string { return r.text }

// ParseRecipient reads an age public key (age1…), or an Ed25519 or RSA key in the form of SSH's authorized_keys.
// Its errors do not quote a secret key that was given by mistake.
func ParseRecipient(text string) (Recipient, error) {
	switch text = strings.TrimSpace(text); {
	case strings.Contains(strings.ToUpper(text), "AGE-SECRET-KEY-"), strings.Contains(text, "PRIVATE KEY-----"):
		return nil, errors.New("it is a secret key; a recipient is the public one, which `walrus identity --public` or `age-keygen -y` prints")
	case strings.ContainsAny(text, "\r\n"):
		return nil, errors.New("it has several lines, and a recipient is one key")
	case strings.HasPrefix(text, "age1pq1"):
		return nil, errors.New("age does not mix a post-quantum key with the account's, which is X25519; use a classic key")
	case strings.HasPrefix(text, "age1"):
		recipient, err := age.ParseX25519Recipient(text)
		if err != nil {
			return nil, fmt.Errorf("%w; copy it again, whole (keys of age's plugins are not supported)", err)
		}
		return recipient, nil
	}
	key, _, _, _, err := ssh.ParseAuthorizedKey([]byte(text))
	if err != nil {
		return nil, errors.New("expected a public key that begins with age1, ssh-ed25519 or ssh-rsa")
	}
	text = strings.TrimSpace(string(ssh.MarshalAuthorizedKey(key))) // without options and comment
	recipient, err := agessh.ParseRecipient(text)
	if err != nil {
		return nil, fmt.Errorf("age encrypts only to Ed25519 SSH keys and to RSA ones of 2048 bits or more: %w", err)
	}
	return sshRecipient{recipient, text}, nil
}

// IdentityOf returns the key that opens what a wallet's account has stored encrypted.
func IdentityOf(wallet *chain.Wallet) *age.X25519Identity {
	identity, err := age.ParseX25519Identity(wallet.AgeIdentity())
	if err != nil {
		panic(err) // any 32 bytes are a key
	}
	return identity
}

// Identity is IdentityOf the client's wallet. It fails with ErrNoWallet, also for an account given to New that
// lacks the method AgeIdentity of chain.Wallet. No read uses it unless it is passed to that read.
func (c *Client) Identity() (*age.X25519Identity, error) {
	account, ok := c.account.(interface{ AgeIdentity() string })
	if !ok {
		return nil, ErrNoWallet
	}
	return age.ParseX25519Identity(account.AgeIdentity())
}

// Encrypts reports whether a store with these options encrypts.
func (o StoreOptions) Encrypts() bool { return o.Encrypt || len(o.Recipients) > 0 }

// CheckEncryption refuses attributes that would show what the encryption hides. Every store calls it.
func (o StoreOptions) CheckEncryption() error {
	telling := func(a chain.Attribute) bool { return a.Key == chain.NameAttribute || a.Key == chain.TypeAttribute }
	if o.Encrypts() && slices.ContainsFunc(o.Attributes, telling) {
		return errors.New("attributes are not encrypted, so an encrypted store records no name or type; a folder hides and keeps names")
	}
	return nil
}

// EncryptedSize returns the size of the blob that an encrypted store makes of that many bytes. It needs no account.
func (c *Client) EncryptedSize(size int64, recipients []Recipient) (int64, error) {
	own, err := c.Identity()
	if errors.Is(err, ErrNoWallet) {
		own, err = age.GenerateX25519Identity() // which takes as much room
	}
	if err != nil {
		return 0, err
	}
	all, err := agefile.NewRecipients(own, recipients)
	if err != nil {
		return 0, err
	}
	return all.HeaderSize + agefile.PayloadSize(size), nil
}

// storeEncrypted is StoreStream with encryption. size is how many bytes src must give, or negative for any number.
func (c *Client) storeEncrypted(ctx context.Context, state *chain.State, src io.Reader, size int64, options StoreOptions) (*StoreResult, error) {
	own, err := c.Identity()
	if err != nil {
		return nil, err
	}
	recipients, err := agefile.NewRecipients(own, options.Recipients)
	if err != nil {
		return nil, err
	}
	if _, err := codec.NewLayout(state.Shards, recipients.HeaderSize+agefile.PayloadSize(max(size, 0))); err != nil {
		return nil, fmt.Errorf("encrypted, it is a little larger: %w", err)
	}
	plain := &meteredReader{ctx: ctx, src: src, total: size, progress: options.Progress.of(Encrypting)}
	buffer := spill.NewBuffer(c.codec.TempDir, streamMemory)
	defer func() { _ = buffer.Close() }()
	// Of a source that is too long, enough is taken that Store refuses it.
	if err := encrypt(buffer, io.LimitReader(plain, codec.MaxBlobSize(state.Shards)+1), recipients.Keys); err != nil {
		return nil, fmt.Errorf("encrypt the blob: %w", err)
	}
	var begun *codec.BlobID
	inner := options
	inner.Encrypt, inner.Recipients = false, nil
	inner.Approve = func(id codec.BlobID) error {
		if options.Approve != nil {
			if err := options.Approve(id); err != nil {
				return err
			}
		}
		begun = &id
		return nil
	}
	result, err := c.Store(ctx, buffer, buffer.Size(), inner)
	if result == nil && begun != nil {
		c.abandon(ctx, *begun)
	}
	return result, err
}

// encrypt writes src to dst as an age file. Writing a temporary file takes as long as encrypting, so they overlap.
func encrypt(dst io.Writer, src io.Reader, recipients []age.Recipient) error {
	const batch = 256 << 10
	r, w := io.Pipe()
	written := make(chan error, 1)
	go func() {
		_, err := io.CopyBuffer(dst, r, make([]byte, batch))
		r.CloseWithError(err)
		written <- err
	}()
	batches := bufio.NewWriterSize(w, batch)
	cipher, err := age.Encrypt(batches, recipients...)
	if err == nil {
		_, err = io.CopyBuffer(cipher, src, make([]byte, batch))
	}
	if err == nil {
		err = cmp.Or(cipher.Close(), batches.Flush())
	}
	w.CloseWithError(err)
	return cmp.Or(err, <-written)
}

// abandon deletes the uncertified object of an encrypted store that has failed. Nothing can finish that store, since
// age never makes the same bytes twice.
func (c *Client) abandon(ctx context.Context, id codec.BlobID) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), abandonTimeout)
	defer cancel()
	objects, err := c.Objects(ctx, id)
	if err == nil && objects.Longest().CertifiedEpoch == 0 {
		_, err = c.Delete(ctx, objects)
	}
	if err != nil && !errors.Is(err, chain.ErrNoObject) {
		log.Warnf("an unfinished object for %s may stay until it expires: %v", id, err)
	}
}

// meteredReader ends with ctx. If total is not negative, it reports progress, and fails if src gives fewer bytes.
type meteredReader struct {
	ctx         context.Context
	src         io.Reader
	done, total int64
	progress    func(done, total int64)
}

func (r *meteredReader) Read(p []byte) (int, error) {
	if r.ctx.Err() != nil {
		return 0, context.Cause(r.ctx)
	}
	n, err := r.src.Read(p)
	if r.done += int64(n); r.total >= 0 {
		r.progress(r.done, r.total)
	}
	if errors.Is(err, io.EOF) && r.done < r.total {
		err = fmt.Errorf("it ends after %d of %d bytes: %w", r.done, r.total, io.ErrUnexpectedEOF)
	}
	return n, err
}
