// Command bench times walrusd beside the official wasm package and beside the first release, and
// prints the tables of docs/performance.md. Run it from a git clone, on an idle Linux machine with
// Node 20 and 30 GB of free disk:
//
//	go run ./internal/testkit/bench
//	go run ./internal/testkit/bench -only release    # needs neither Node nor more than 10 GB
package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"
)

const (
	shards        = 1000
	kib, mib, gib = 1 << 10, 1 << 20, 1 << 30
	module        = "github.com/walrusd/walrusd"
)

// bench is one run.
type bench struct {
	// dir holds the data, and binaries walrus and walrusd.
	dir, binaries string
	// releaseBinaries holds the release's walrus and walrusd, or is empty until they are built.
	releaseBinaries string
	// rounds is how many turns each build gets in a comparison with the release.
	rounds int
	// blobSize is the size of the blob in the section memory/command.
	blobSize int64
	// wasm has the official package's times, measured when first needed.
	wasm map[work]time.Duration
}

type section struct {
	name string
	run  func(*bench) error
}

var sections = []section{
	{"codec", (*bench).codec}, {"devnet", (*bench).devnet}, {"transport", (*bench).transports},
	{"memory/command", (*bench).largeBlob}, {"memory/gateway", (*bench).gatewayBlobs},
	{"folders", (*bench).folders}, {"files", (*bench).files}, {"encryption", (*bench).encryption},
	{"release/large", (*bench).largeBlobs}, {"release/get", (*bench).repeatedGet}, {"release/small", (*bench).smallBlobs},
	{"release/transfer", (*bench).transfer}, {"release/blob-id", (*bench).coldBlobID},
	{"million/one", (*bench).million}, {"million/handover", (*bench).handover},
}

func main() {
	var names []string
	for _, s := range sections {
		names = append(names, s.name)
	}
	b := &bench{wasm: map[work]time.Duration{}}
	only := flag.String("only", "", "run the sections whose names match this `regexp`: "+strings.Join(names, ", "))
	dir := flag.String("dir", "", "keep the data under this `directory` (default: the system's temporary one)")
	flag.StringVar(&b.binaries, "binaries", "", "take walrus and walrusd from this `directory` instead of building them")
	flag.StringVar(&b.releaseBinaries, "release-binaries", "", "take the release's walrus and walrusd from this `directory` instead of building them")
	flag.IntVar(&b.rounds, "rounds", 5, "give each build `N` turns in the release sections")
	blobGiB := flag.Float64("gib", 2, "store a blob of this `size` in GiB in the section memory/command, which takes nine times as much disk")
	codecOnly := flag.String("codec", "", "print the codec's times for the files in this `directory`, as JSON; the run uses this itself")
	flag.Parse()
	b.blobSize = int64(*blobGiB * gib)
	var err error
	if *codecOnly != "" {
		err = printCodecTimes(*codecOnly)
	} else {
		err = b.run(*only, *dir)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func (b *bench) run(only, parent string) error {
	pattern, err := regexp.Compile(only)
	if err != nil {
		return err
	}
	chosen := slices.DeleteFunc(slices.Clone(sections), func(s section) bool { return !pattern.MatchString(s.name) })
	switch {
	case len(chosen) == 0:
		return fmt.Errorf("no section matches %q; -help lists them", only)
	case b.rounds < 1:
		return errors.New("-rounds must be at least 1")
	}
	if b.dir, err = os.MkdirTemp(parent, "walrus-bench"); err != nil {
		return err
	}
	defer os.RemoveAll(b.dir)
	if b.binaries == "" {
		b.binaries = b.dir
		if err := goBuild("-o", b.dir+"/", module+"/cmd/walrus", module+"/cmd/walrusd"); err != nil {
			return err
		}
	}
	for _, size := range []int64{kib, mib, 128 * mib} {
		if err := writeRandom(sample(b.dir, size), size); err != nil {
			return err
		}
	}
	for _, s := range chosen {
		if err := s.run(b); err != nil {
			return fmt.Errorf("%s: %w", s.name, err)
		}
		fmt.Println()
	}
	return nil
}

func goBuild(args ...string) error {
	if output, err := exec.Command("go", append([]string{"build"}, args...)...).CombinedOutput(); err != nil {
		return fmt.Errorf("go build: %w\n%s", err, output)
	}
	return nil
}

func sample(dir string, size int64) string { return filepath.Join(dir, fmt.Sprint("sample-", size)) }

func randomBytes() *rand.ChaCha8 {
	var seed [32]byte
	copy(seed[:], fmt.Sprint(rand.Uint64()))
	return rand.NewChaCha8(seed)
}

// writeRandom makes a file that no network has seen, and syncs it so that its
// writing does not fall into a measurement.
func writeRandom(path string, size int64) error {
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	_, err = io.CopyN(file, randomBytes(), size)
	return errors.Join(err, file.Sync(), file.Close())
}

// median runs once rounds times, and returns the middle of its results.
func median(rounds int, once func() (time.Duration, error)) (time.Duration, error) {
	times := make([]time.Duration, rounds)
	for i := range times {
		var err error
		if times[i], err = once(); err != nil {
			return 0, err
		}
	}
	return middle(times), nil
}

func middle(times []time.Duration) time.Duration {
	slices.Sort(times)
	return times[len(times)/2]
}

func timed(work func() error) (time.Duration, error) {
	began := time.Now()
	err := work()
	return time.Since(began), err
}

func header(columns ...string) {
	row(columns...)
	fmt.Println(strings.Repeat("|---", len(columns)) + "|")
}

func row(cells ...string) { fmt.Println("| " + strings.Join(cells, " | ") + " |") }

func ms(d time.Duration) string {
	if d < 20*time.Millisecond {
		return fmt.Sprintf("%.1f ms", d.Seconds()*1000)
	}
	return fmt.Sprintf("%d ms", d.Milliseconds())
}

func ratio(a, b time.Duration) string { return fmt.Sprintf("%.1f×", a.Seconds()/b.Seconds()) }
