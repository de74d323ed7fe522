// Command asmgen writes the codec's amd64 assembly. It is a module of its own so that users of the
// codec do not depend on avo. Run it by go generate. Start with main, which names each generator.
package main

import (
	"flag"
	"log"

	"github.com/mmcloughlin/avo/build"
)

func main() {
	kernel := flag.String("kernel", "", "what to generate: blake-avx2, blake-avx512, rs-avx2 or copy-avx2")
	flag.Parse()
	build.ConstraintExpr("!purego")
	switch *kernel {
	case "blake-avx2":
		generateBlake(avx2())
	case "blake-avx512":
		generateBlake(avx512())
	case "rs-avx2":
		generateRS()
	case "copy-avx2":
		generateCopy()
	default:
		log.Fatalf("unknown kernel %q", *kernel)
	}
	build.Generate()
}
