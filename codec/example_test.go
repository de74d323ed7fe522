package codec_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"log"
	"strings"

	"github.com/walrusd/walrusd/codec"
)

// Any three of seven primary slivers give the blob back.
func Example() {
	check := func(err error) {
		if err != nil {
			log.Panic(err)
		}
	}
	ctx, blob := context.Background(), strings.NewReader("The quick brown fox jumps over the lazy dog, twice over!!!")
	layout, err := codec.NewLayout(7, blob.Size())
	check(err)
	encoded, err := codec.Encode(ctx, blob, layout, codec.Options{})
	check(err)
	defer encoded.Close()
	fmt.Println(encoded.Metadata().ID())

	var slivers bytes.Buffer
	indexes := []codec.SliverIndex{6, 1, 4}
	check(encoded.WriteSlivers(&slivers, codec.Primary, indexes))

	decoder := codec.NewDecoder(encoded.Metadata(), codec.Primary, codec.Options{})
	defer decoder.Close()
	_, err = decoder.Add(indexes, slivers.Bytes())
	check(err)
	decoded, err := decoder.Decode(ctx)
	check(err)
	text, err := io.ReadAll(decoded)
	check(err)
	fmt.Printf("%s\n", text)
	// Output:
	// 4OQS1-aiYwzQCmFWzuWNICdeWdjCsL29DzePfKT9vLQ
	// The quick brown fox jumps over the lazy dog, twice over!!!
}
