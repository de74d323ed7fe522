//go:build interop

package cmd_test

import (
	"path/filepath"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
)

// TestStockAge needs age, ssh-keygen and python3.
func TestStockAge(t *testing.T) {
	recovery, err := filepath.Abs("../docs/recover-folder.py")
	if err != nil {
		t.Fatal(err)
	}
	testscript.Run(t, testscript.Params{
		Dir: "testdata/age", RequireExplicitExec: true,
		Setup: func(env *testscript.Env) error {
			env.Vars = append(append(env.Vars, environment(env.WorkDir)...), "RECOVER="+recovery)
			env.Values[daemonsKey{}] = map[string]*daemon{}
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){"start": start, "halt": halt, "capture": capture, "random": random},
	})
}
