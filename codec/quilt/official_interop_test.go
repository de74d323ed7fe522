//go:build interop

package quilt

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/walrusd/walrusd/internal/testkit/interop"
)

// randomText keeps below U+E000, where the SDK's order of identifiers is production's.
func randomText(random *rand.Rand, most int) string {
	letters := []rune("abzAZ09 ./-_éß€語")
	var text strings.Builder
	for range random.IntN(most + 1) {
		text.WriteRune(letters[random.IntN(len(letters))])
	}
	return text.String()
}

func randomVector(seed uint64) vector {
	random := rand.New(rand.NewPCG(seed, 0))
	v := vector{Name: fmt.Sprint("seed ", seed), Shards: 4 + random.IntN(100)}
	if seed%50 == 0 {
		v.Shards = 1000
	}
	largest := 1 << random.IntN(13)
	for i := range 1 + random.IntN(MaxFiles(v.Shards)) {
		f := vectorFile{
			Identifier: fmt.Sprint(randomText(random, 1<<random.IntN(8)), "#", i), Seed: fmt.Sprint(seed, "-", i),
			Size: random.IntN(largest), Tags: map[string]string{},
		}
		for range random.IntN(3) * random.IntN(3) {
			f.Tags[randomText(random, 1<<random.IntN(9))] = randomText(random, 20)
		}
		v.Files = append(v.Files, f)
	}
	return v
}

func TestTheOfficialSDKMakesTheSameQuilts(t *testing.T) {
	vectors := make([]vector, 100)
	for seed := range vectors {
		vectors[seed] = randomVector(uint64(seed))
	}
	node := must(interop.Command("sui", "quilts.mjs"))
	var complaints strings.Builder
	node.Stdin, node.Stderr = bytes.NewReader(must(json.Marshal(vectors))), &complaints
	output, err := node.Output()
	var official []struct {
		SHA256 string
		Spans  map[string]Span
	}
	if err != nil || json.Unmarshal(output, &official) != nil || len(official) != len(vectors) {
		t.Fatalf("the SDK has failed: %v\n%s", err, &complaints)
	}
	for i, v := range vectors {
		v.SHA256 = official[i].SHA256
		for j, f := range v.Files {
			v.Files[j].PatchID.Span = official[i].Spans[f.Identifier]
		}
		v.check(t)
	}
}
