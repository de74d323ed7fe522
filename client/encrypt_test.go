package client_test

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"filippo.io/age"
	"filippo.io/age/agessh"
	"golang.org/x/crypto/ssh"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/codec/quilt"
	"github.com/walrusd/walrusd/node/devnet"
)

const piece = 64 << 10

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size)}).Read(data)
	return data
}

func TestEncryption(t *testing.T) {
	ctx := t.Context()
	network := must(devnet.Start(ctx, devnet.Config{Dir: t.TempDir(), Nodes: 4, Shards: 10}))
	defer network.Close()
	c := network.Node(0).Client()
	own, encrypt := must(c.Identity()), client.StoreOptions{Encrypt: true}
	store := func(data []byte, options client.StoreOptions) codec.BlobID {
		return must(c.Store(ctx, bytes.NewReader(data), int64(len(data)), options)).ID
	}
	raw := func(id codec.BlobID) []byte {
		var data bytes.Buffer
		must(0, c.Read(ctx, id, &data))
		return data.Bytes()
	}
	decrypt := func(id codec.BlobID, identities ...age.Identity) ([]byte, error) {
		plain, err := must(c.Open(ctx, id)).Decrypt(ctx, identities...)
		if err != nil {
			return nil, err
		}
		defer plain.Close()
		var data bytes.Buffer
		err = plain.Read(ctx, &data)
		return data.Bytes(), err
	}
	large := noise(20*piece + 5)
	largeID := store(large, encrypt)
	checkRanges := func(t *testing.T) {
		plain := must(must(c.Open(ctx, largeID)).Decrypt(ctx, own))
		defer plain.Close()
		size := int64(len(large))
		for _, r := range [][2]int64{{0, 1}, {piece - 1, 2}, {size - 1, 1}, {size, 0}, {3 * piece, piece}, {7, size - 8}, {0, 0}} {
			var got bytes.Buffer
			if err := plain.ReadRange(ctx, &got, r[0], r[1]); err != nil || !bytes.Equal(got.Bytes(), large[r[0]:][:r[1]]) {
				t.Errorf("the range %v gives %d bytes (%v)", r, got.Len(), err)
			}
		}
		if err := plain.ReadRange(ctx, io.Discard, size, 1); !errors.Is(err, client.ErrBadRange) {
			t.Errorf("a range past the plain text gives %v", err)
		}
	}

	t.Run("the blob is an age file of the promised size", func(t *testing.T) {
		for _, size := range []int{0, piece, piece + 1} {
			data := noise(size)
			id := must(c.StoreStream(ctx, bytes.NewReader(data), encrypt)).ID
			blob := raw(id)
			if want := must(c.EncryptedSize(int64(size), nil)); int64(len(blob)) != want || !client.IsEncrypted(blob) {
				t.Errorf("%d bytes became %d, want %d", size, len(blob), want)
			}
			byAge := must(io.ReadAll(must(age.Decrypt(bytes.NewReader(blob), client.IdentityOf(network.Node(0).Wallet())))))
			if !bytes.Equal(byAge, data) || !bytes.Equal(must(decrypt(id, own)), data) {
				t.Errorf("%d bytes do not come back", size)
			}
		}
	})

	t.Run("ranges", checkRanges)

	t.Run("recipients alone encrypt, and only they and the account can read", func(t *testing.T) {
		friend, key := must(age.GenerateX25519Identity()), ed25519.NewKeyFromSeed(noise(32))
		line := strings.TrimSpace(string(ssh.MarshalAuthorizedKey(must(ssh.NewPublicKey(key.Public())))))
		bySSH := must(client.ParseRecipient("no-pty " + line + " me@home"))
		if bySSH.String() != line {
			t.Errorf("the key's text is %q, and depends on its comment", bySSH)
		}
		id := store([]byte("secret"), client.StoreOptions{Recipients: []client.Recipient{friend.Recipient(), bySSH}})
		for _, identity := range []age.Identity{own, friend, must(agessh.NewEd25519Identity(key))} {
			if got, err := decrypt(id, identity); string(got) != "secret" {
				t.Errorf("%T reads %q (%v)", identity, got, err)
			}
		}
		for _, identities := range [][]age.Identity{nil, {must(age.GenerateX25519Identity())}} {
			if _, err := decrypt(id, identities...); !errors.Is(err, client.ErrWrongKey) {
				t.Errorf("with %d other keys: %v", len(identities), err)
			}
		}
	})

	t.Run("a damaged file gives no byte", func(t *testing.T) {
		blob := raw(largeID)
		changed := func(at int) []byte {
			other := bytes.Clone(blob)
			other[at] ^= 1
			return other
		}
		header := bytes.Index(blob, []byte("\n--- ")) + len("\n--- ") + 44 + 16
		for name, test := range map[string]struct {
			blob []byte
			want error
		}{
			"empty":                {nil, client.ErrNotEncrypted},
			"plain":                {[]byte("age"), client.ErrNotEncrypted},
			"cut in the header":    {blob[:40], client.ErrCorrupt},
			"cut after a piece":    {blob[:header+piece+16], client.ErrCorrupt},
			"cut by a byte":        {blob[:len(blob)-1], client.ErrCorrupt},
			"a byte more":          {append(slices.Clip(blob), 0), client.ErrCorrupt},
			"a changed MAC":        {changed(header - 30), client.ErrCorrupt},
			"a changed byte, late": {changed(header + 18*piece), client.ErrCorrupt},
		} {
			if got, err := decrypt(store(test.blob, client.StoreOptions{}), own); !errors.Is(err, test.want) || len(got) > 0 {
				t.Errorf("%s: %d bytes, and %v", name, len(got), err)
			}
		}
	})

	t.Run("a store that is refused or interrupted leaves no object", func(t *testing.T) {
		before := len(must(c.List(ctx, false)))
		data := bytes.NewReader([]byte("secret"))
		named := client.StoreOptions{Encrypt: true, Attributes: []chain.Attribute{{Key: chain.NameAttribute, Value: "diary"}}}
		if _, err := c.Store(ctx, data, data.Size(), named); err == nil {
			t.Error("a name was recorded")
		}
		if _, err := c.Store(ctx, data, data.Size()+1, encrypt); !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("a short source gives %v", err)
		}
		if _, err := c.StoreStream(ctx, rand.NewChaCha8([32]byte{}), encrypt); !errors.As(err, new(*codec.TooLargeError)) {
			t.Errorf("an endless source gives %v", err)
		}
		if _, err := c.StoreQuilt(ctx, new(quilt.Quilt), encrypt); err == nil {
			t.Error("a quilt was stored")
		}
		interrupted, cancel := context.WithCancel(ctx)
		defer cancel()
		options := client.StoreOptions{Encrypt: true, Progress: func(phase client.Phase, _, _ int64) {
			if phase == client.Uploading {
				cancel()
			}
		}}
		if _, err := c.Store(interrupted, bytes.NewReader(large), int64(len(large)), options); !errors.Is(err, context.Canceled) {
			t.Errorf("the interrupted store gives %v", err)
		}
		if after := len(must(c.List(ctx, false))); after != before {
			t.Errorf("the account had %d objects, and has %d", before, after)
		}
	})

	t.Run("ranges while two nodes are down", func(t *testing.T) {
		// The first four slivers lie on adjacent shards, so with these two goes at least one. Those left are enough to decode.
		for i := range network.Len() {
			for network.Node(i).Health().MissingBlobs > 0 && ctx.Err() == nil {
				time.Sleep(10 * time.Millisecond)
			}
		}
		must(0, errors.Join(network.StopNode(1), network.StopNode(3)))
		checkRanges(t)
	})
}

func TestParseRecipientSaysWhatIsWrong(t *testing.T) {
	identity := must(age.GenerateX25519Identity())
	public := identity.Recipient().String()
	for text, want := range map[string]string{
		"":                                 "expected a public key",
		identity.String():                  "secret key",
		strings.ToLower(identity.String()): "secret key",
		public[:len(public)-1]:             "copy it again",
		public + "\n" + public:             "several lines",
		must(age.GenerateHybridIdentity()).Recipient().String(): "post-quantum",
	} {
		if _, err := client.ParseRecipient(text); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(strings.ToUpper(err.Error()), identity.String()) {
			t.Errorf("%.20q gives %v, want %q", text, err, want)
		}
	}
}
