package serve

import (
	"fmt"
	"strings"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/pasted"
)

// blocklist is what a --blocklist file names.
type blocklist struct {
	// blobs include the quilts and folders of which the file names a part, since only a whole blob can be blocked.
	blobs []codec.BlobID
	// parts counts those.
	parts int
	// objects must be looked up on chain.
	objects []chain.ObjectID
}

// parseBlocklist reads IDs as people paste them, one on each line or as the YAML list that Walrus's own daemon takes.
func parseBlocklist(text string) (list blocklist, err error) {
	for number, line := range strings.Split(text, "\n") {
		ids, err := parseBlocklistLine(line)
		if err != nil {
			return list, fmt.Errorf("line %d: %w", number+1, err)
		}
		for _, id := range ids {
			if id.Kind == pasted.KindObject {
				list.objects = append(list.objects, id.Object)
			} else if list.blobs = append(list.blobs, id.Blob); id.Kind != pasted.KindBlob {
				list.parts++
			}
		}
	}
	return list, nil
}

func parseBlocklistLine(line string) (ids []pasted.ID, err error) {
	line, _, _ = strings.Cut(line, "#")
	var words []string
	for word := range strings.FieldsSeq(strings.ReplaceAll(line, ",", " ")) {
		if word = strings.Trim(word, `"'[]`); word != "" && word != "-" && word != "---" {
			words = append(words, word)
		}
	}
	for _, word := range words {
		id, err := pasted.Parse(word)
		if err != nil {
			if whole, wholeErr := pasted.Parse(strings.Join(words, " ")); wholeErr == nil { // one ID with a space in it
				return []pasted.ID{whole}, nil
			}
			return nil, err
		}
		ids = append(ids, id)
	}
	return ids, nil
}
