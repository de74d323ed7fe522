//go:build unix

package cli

import (
	"os/exec"
	"testing"
)

func TestAShellReadsQuotedWordsBack(t *testing.T) {
	if _, err := exec.LookPath("bash"); err != nil {
		t.Skip(err)
	}
	for _, word := range []string{"", "/plain/größe", "a b", "it's", `back\slash`, "~", "$(echo x)", "`echo x`", "a\nb", "\x1b[2J'\\1", "\xff", "a\u00a0b", "!x"} {
		quoted := Quote(word)
		out, err := exec.Command("bash", "-c", "printf '<%s>' "+quoted+" end").Output()
		if err != nil || string(out) != "<"+word+"><end>" || Printable(quoted) != quoted {
			t.Errorf("%q, quoted as %s, reads back as %q (%v)", word, quoted, out, err)
		}
	}
}
