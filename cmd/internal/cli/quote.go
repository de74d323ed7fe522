package cli

import (
	"fmt"
	"runtime"
	"strings"
	"unicode"
)

// Quote returns s as one word for a shell. The result has only characters that Printable leaves alone.
func Quote(s string) string {
	plain := "/._-+:,@%="
	if runtime.GOOS == "windows" {
		plain = `/._-+:\~`
	}
	switch special := func(r rune) bool {
		return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune(plain, r)
	}; {
	case s != "" && !strings.ContainsFunc(s, special):
		return s
	case runtime.GOOS == "windows":
		return `"` + Printable(s) + `"`
	case Printable(s) == s:
		return "'" + strings.ReplaceAll(s, "'", `'\''`) + "'"
	}
	var b strings.Builder
	for _, c := range []byte(s) {
		if c < ' ' || c > '~' || c == '\'' || c == '\\' {
			fmt.Fprintf(&b, `\%03o`, c)
		} else {
			b.WriteByte(c)
		}
	}
	return "$'" + b.String() + "'"
}
