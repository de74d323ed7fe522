package walrus

import (
	"strings"
	"testing"
)

func TestJSONNeverDropsARequestToEncrypt(t *testing.T) {
	store := func(options string) error {
		_, err := translate(`{"command": {"store": {"files": ["a"], `+options+`}}}`, false)
		return err
	}
	for _, options := range []string{
		`"encrypted": true`, `"encypt": true`, `"enrcypt": 1`, `"ecrypt": "yes"`, `"enc": true`, `"cipher": "age"`, `"ENCRYPT": true`,
		`"recipients": ["k"]`, `"receipient": "k"`, `"reciepients": ["k"]`, `"recepientsFile": "f"`,
		`"options": {"epochs": 1, "encrypt": true}`, `"to": ["age1k2ef9evrpkrf9kzmwnh20"]`, `"key": "ssh-ed25519 AAAA"`,
		`"recipient": []`, `"recipientsFile": [ ]`,
	} {
		if err := store(options); err == nil || !strings.Contains(err.Error(), "would store plain text") {
			t.Errorf("%s: %v", options, err)
		}
	}
	for _, options := range []string{
		`"tuning": 1`, `"storage": true`, `"receipt": false`, `"retry": {"count": 3}`,
		`"recipient": [], "encrypt": false`, `"recipient": [], "encrypt": true`, `"recipient": null`,
	} {
		if err := store(options); err != nil {
			t.Errorf("%s: %v", options, err)
		}
	}
}
