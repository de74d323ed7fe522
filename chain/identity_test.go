package chain

import "testing"

// The wallets have the secret 01 02 … 20, under each of the three schemes. The identities were computed with Python's hmac.
func TestAgeIdentityIsPinned(t *testing.T) {
	for text, want := range map[string]string{
		"suiprivkey1qqqsyqcyq5rqwzqfpg9scrgwpugpzysnzs23v9ccrydpk8qarc0jqa4ffsr": "AGE-SECRET-KEY-1KTT84K42HZEQZ3LDZQU9WMJXH4AY7WZPZNQJMG005WKET7K982YQUAF4TF",
		"suiprivkey1qyqsyqcyq5rqwzqfpg9scrgwpugpzysnzs23v9ccrydpk8qarc0jq82ukn5": "AGE-SECRET-KEY-1VRP8PV56XXYPEVAZJHSL4AR7L5224YLZ9H9TNHAVG3ZYJH5VTXUS0F3KQ2",
		"suiprivkey1qgqsyqcyq5rqwzqfpg9scrgwpugpzysnzs23v9ccrydpk8qarc0jqqz27ky": "AGE-SECRET-KEY-1U6Y0EM3FVFGZJULCVD9S82875VCLY8ZFY5A9XHX33M3LNQC7N29QNEYPDU",
	} {
		wallet, err := ParseWallet([]byte(text))
		if err != nil {
			t.Fatal(err)
		}
		if got := wallet.AgeIdentity(); got != want {
			t.Errorf("%s gives %s, want %s", text, got, want)
		}
	}
}
