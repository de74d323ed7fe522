package agekeys

import (
	"bytes"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"filippo.io/age"
	"filippo.io/age/agessh"
	"filippo.io/age/armor"
	"golang.org/x/crypto/ssh"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/node"
	"github.com/walrusd/walrusd/p2p"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func encrypt(text string, to age.Recipient) []byte {
	return must(io.ReadAll(must(age.EncryptReader(strings.NewReader(text), to))))
}

func file(t *testing.T, data string) string {
	path := filepath.Join(t.TempDir(), "key")
	must(0, os.WriteFile(path, []byte(data), 0o600))
	return path
}

func utf16(text string) string {
	return "\xff\xfe" + strings.Join(strings.Split(text, ""), "\x00") + "\x00"
}

var (
	wallet   = chain.NewWallet([32]byte{1})
	identity = client.IdentityOf(wallet)
	public   = identity.Recipient()
	sshKey   = ed25519.NewKeyFromSeed(make([]byte, 32))
)

func TestIdentityFiles(t *testing.T) {
	printed := "# public key: " + public.String() + "\n" + identity.String() + "\n"
	byPassphrase := must(age.NewScryptRecipient("oyster"))
	byPassphrase.SetWorkFactor(1)
	var armored bytes.Buffer
	w := armor.NewWriter(&armored)
	must(w.Write(encrypt(printed, byPassphrase)))
	must(0, w.Close())
	pkcs8 := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(sshKey))})
	sshPublic := must(agessh.NewEd25519Identity(sshKey)).Recipient()
	lockedSSH := string(pem.EncodeToMemory(must(ssh.MarshalPrivateKeyWithPassphrase(sshKey, "", []byte("oyster")))))

	for name, test := range map[string]struct {
		file  string
		opens age.Recipient
	}{
		"as printed":            {printed, public},
		"by PowerShell":         {utf16(strings.ReplaceAll(printed, "\n", "\r\n")), public},
		"pasted":                {"\n  " + strings.ToLower(identity.String()) + " \t\n\n", public},
		"two files joined":      {must(age.GenerateHybridIdentity()).String() + "\n\uFEFF" + printed, public},
		"with a passphrase":     {string(encrypt(printed, byPassphrase)), public},
		"the same, as text":     {armored.String(), public},
		"a wallet":              {wallet.Text(), public},
		"PEM, as a node's key":  {string(pkcs8), client.IdentityOf(must(node.WalletOf(must(p2p.ParseKey(pkcs8))))).Recipient()},
		"PEM, as SSH's":         {string(pkcs8), sshPublic},
		"OpenSSH":               {utf16(string(pem.EncodeToMemory(must(ssh.MarshalPrivateKey(sshKey, ""))))), sshPublic},
		"OpenSSH, a passphrase": {lockedSSH, sshPublic},
	} {
		identities, err := ReadIdentities(t.Context(), file(t, test.file), func() ([]byte, error) { return []byte("oyster"), nil })
		if err == nil {
			_, err = age.Decrypt(bytes.NewReader(encrypt("", test.opens)), identities...)
		}
		if err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}

	secret := identity.String()
	for text, want := range map[string]string{
		"":                                     "expected what",
		public.String():                        "has a public key",
		"# a\n" + secret[:len(secret)-1]:       "line 2",
		"# " + secret:                          "only comments",
		"AGE-PLUGIN-YUBIKEY-1ABC":              "plugin",
		string(encrypt(printed, byPassphrase)): "passphrase is wrong",
		lockedSSH:                              "passphrase is wrong",
	} {
		_, err := ReadIdentities(t.Context(), file(t, text), func() ([]byte, error) { return []byte("wrong"), nil })
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), secret[20:40]) {
			t.Errorf("%.30q gives %v, want %q", text, err, want)
		}
	}
	noTerminal := errors.New("no terminal")
	if _, err := ReadIdentities(t.Context(), file(t, lockedSSH), func() ([]byte, error) { return nil, noTerminal }); !errors.Is(err, noTerminal) {
		t.Errorf("without a passphrase: %v", err)
	}
}

func TestRecipientsFiles(t *testing.T) {
	line := strings.TrimSpace(string(ssh.MarshalAuthorizedKey(must(ssh.NewPublicKey(sshKey.Public())))))
	recipients, err := ReadRecipients(file(t, utf16("# family\r\n"+public.String()+" \r\n\r\n"+line+" ann@home\r\n")))
	if err != nil || len(recipients) != 2 || recipients[0].String() != public.String() || recipients[1].String() != line {
		t.Errorf("got %v (%v)", recipients, err)
	}
	for text, want := range map[string]string{"# nobody\n": "has no recipients", line + "\nann\n": "line 2"} {
		if _, err := ReadRecipients(file(t, text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v, want %q", text, err, want)
		}
	}
}
