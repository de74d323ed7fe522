package walrus

import (
	"slices"
	"strings"
	"testing"
)

func TestDashedPatchIDsKeepTheirOrder(t *testing.T) {
	const tail = "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAABAQACAA"
	dashed, doubled, plain := "-A"+tail, "--"+tail, "AA"+tail
	for _, flag := range []string{"--quilt-patch-ids ", "--patch-ids=", "--quilt-patch-id "} {
		root := newRoot()
		command, args, err := root.Find(shieldIDs(root, spreadPatchIDs(strings.Fields("read-quilt "+flag+dashed+" "+plain+" "+doubled+" "+plain+" --out "+plain))))
		if err == nil {
			err = command.ParseFlags(args)
		}
		if err != nil {
			t.Fatal(err)
		}
		ids, _ := command.Flags().GetStringArray(patchIDsFlag)
		if out, _ := command.Flags().GetString("out"); !slices.Equal(ids, []string{dashed, plain, doubled, plain}) || out != plain {
			t.Errorf("after %s, the IDs are %q and --out is %q", flag, ids, out)
		}
	}
}
