package walrus

import (
	"encoding/json"
	"fmt"
	"regexp"
	"slices"

	"github.com/walrusd/walrusd/cmd/internal/settings"
)

// `walrus json` ignores unknown keys, as Walrus's does. The checks here keep that from storing plain what was to be
// encrypted, which could not be taken back.

var (
	encryptionWord = regexp.MustCompile(`encr|crypt|c[iy]pher|recip|passphrase|password|^(enc|age|private|secret)$`)
	publicKey      = regexp.MustCompile(`\bage1[a-z0-9]{8}|\bssh-(ed25519|rsa) `)
	innerKey       = regexp.MustCompile(`"([^"]*)"\s*:`)
)

// mayAskToEncrypt reports whether an unknown key, or one inside its value, is like one for encryption, or whether
// the value has a public key.
func mayAskToEncrypt(key string, value json.RawMessage) bool {
	if looksLikeEncryptionKey(key) || publicKey.Match(value) {
		return true
	}
	return slices.ContainsFunc(innerKey.FindAllSubmatch(value, -1), func(match [][]byte) bool { return looksLikeEncryptionKey(string(match[1])) })
}

func looksLikeEncryptionKey(key string) bool {
	key = lettersOf(key)
	return encryptionWord.MatchString(key) ||
		slices.ContainsFunc([]string{"encrypt", "encrypted", "encryption", "recipient", "recipients", "recipientsfile"},
			func(name string) bool { return settings.Distance(key, name) <= 2 })
}

// checkRecipientLists refuses an empty list of recipients where "encrypt" is not given. A list asks for encryption
// by itself, and a program that computes one may come up with nobody.
func checkRecipientLists(options jsonObject) error {
	for _, key := range []string{"recipient", "recipientsFile"} {
		var list []json.RawMessage
		if !isNull(options[key]) && json.Unmarshal(options[key], &list) == nil && len(list) == 0 && isNull(options["encrypt"]) {
			return fmt.Errorf(`%q is empty, which would store plain text; say "encrypt": true or false beside it`, key)
		}
	}
	return nil
}
