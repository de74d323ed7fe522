package cli

import (
	"os"
	"path/filepath"

	"github.com/spf13/cobra"
)

// addCompletion adds cobra's completion command, and lets it take its shell as Walrus's CLI does: from --shell, or
// else from $SHELL.
func addCompletion(root *cobra.Command) {
	root.InitDefaultCompletionCmd()
	completion, _, err := root.Find([]string{"completion"})
	if err != nil || completion == root {
		return
	}
	shell := completion.Flags().String("shell", "", "write the script for this `SHELL` (default: that of $SHELL)")
	completion.RunE = func(*cobra.Command, []string) error {
		name := *shell
		if name == "" {
			name = filepath.Base(os.Getenv("SHELL"))
		}
		for _, generator := range completion.Commands() {
			if generator.Name() == name {
				return generator.RunE(generator, nil)
			}
		}
		if *shell != "" {
			return Usagef("--shell takes bash, zsh, fish or powershell")
		}
		return completion.Help()
	}
}
