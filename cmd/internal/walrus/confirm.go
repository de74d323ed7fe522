package walrus

import (
	"bufio"
	"context"
	"fmt"
	"os"
	"strings"

	"github.com/walrusd/walrusd/cmd/internal/cli"
)

// confirm asks a question on standard error. Only y or yes agrees.
func confirm(ctx context.Context, answers *bufio.Reader, question string) (agreed, answered bool) {
	fmt.Fprintf(os.Stderr, "%s [y/N] ", question)
	answer, err := cli.Await(ctx, func() (string, error) { return answers.ReadString('\n') })
	if answer = strings.ToLower(strings.TrimSpace(answer)); answer == "y" || answer == "yes" {
		return true, true
	}
	if err != nil {
		fmt.Fprintln(os.Stderr)
	}
	return false, err == nil
}
