package main

import (
	"bytes"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

// largeBlobs stores new files of 128 MiB with the walrus command, and reads each back once.
func (b *bench) largeBlobs() error {
	in, out := filepath.Join(b.dir, "in"), filepath.Join(b.dir, "out")
	defer os.Remove(in)
	return b.withDevnets(func(devnets [2]*daemon) error {
		var stores, reads [2]samples
		err := takeTurns(b.rounds, len(devnets), func(side int) error {
			defer os.Remove(out)
			d, result := devnets[side], stored{}
			if err := errors.Join(writeRandom(in, 128*mib), d.settle()); err != nil {
				return err
			}
			store, err := measure([]*daemon{d}, func() (err error) {
				_, result, err = d.storeNow(in)
				return err
			})
			if err = errors.Join(err, d.settle()); err != nil {
				return err
			}
			read, err := measure([]*daemon{d}, func() error {
				_, err := d.walrus("read", result.id(), "--out", out)
				return err
			})
			if err != nil {
				return err
			}
			stores[side], reads[side] = append(stores[side], store), append(reads[side], read)
			return tool("cmp", in, out)
		})
		if err == nil {
			comparisonHeader("First release")
			compare("`walrus store`, 128 MiB", "1.5×", stores[0], stores[1], ms)
			compare("First `walrus read` of it", "1.4×", reads[0], reads[1], ms)
		}
		return err
	})
}

// underLoad has all callers repeat a request until the period is over, and returns the cost of one.
func underLoad(daemons []*daemon, period time.Duration, request func() error) (cost, error) {
	var done atomic.Int64
	total, err := measure(daemons, func() error {
		var group errgroup.Group
		end := time.Now().Add(period)
		for range callers {
			group.Go(func() error {
				for {
					done.Add(1)
					if err := request(); err != nil || time.Now().After(end) {
						return err
					}
				}
			})
		}
		return group.Wait()
	})
	return total.each(max(int(done.Load()), 1)), err
}

// repeatedGet reads one blob again and again through the gateway, and a file of its size from net/http.
func (b *bench) repeatedGet() error {
	plain := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { http.ServeFile(w, r, sample(b.dir, mib)) }))
	defer plain.Close()
	return b.withDevnets(func(devnets [2]*daemon) error {
		urls, daemons := [3]string{2: plain.URL}, [3][]*daemon{devnets[:1], devnets[1:]}
		for side, d := range devnets {
			_, result, err := d.store(sample(b.dir, mib))
			urls[side] = d.url + "/v1/blobs/" + result.id()
			if err = errors.Join(err, d.settle(), download(urls[side])); err != nil {
				return err
			}
		}
		var gets [3]samples
		err := takeTurns(b.rounds, len(urls), func(side int) error {
			get, err := underLoad(daemons[side], time.Second, func() error { return download(urls[side]) })
			gets[side] = append(gets[side], get)
			return err
		})
		if err == nil {
			name := fmt.Sprintf("Repeated GET of 1 MiB, %d callers", callers)
			comparisonHeader("First release")
			compare(name, "30×", gets[0], gets[1], perSecond)
			fmt.Println()
			comparisonHeader("net/http")
			compare(name, "0.5×", gets[2], gets[1], perSecond)
		}
		return err
	})
}

// smallBlobs stores new blobs of 4 KiB through the gateway.
func (b *bench) smallBlobs() error {
	return b.withDevnets(func(devnets [2]*daemon) error {
		var puts [2]samples
		err := takeTurns(b.rounds, len(devnets), func(side int) error {
			d := devnets[side]
			put, err := underLoad([]*daemon{d}, 3*time.Second, func() error {
				_, err := d.put(4 * kib)
				return err
			})
			puts[side] = append(puts[side], put)
			return errors.Join(err, d.settle())
		})
		if err == nil {
			comparisonHeader("First release")
			compare(fmt.Sprintf("PUT of 4 KiB, %d callers", callers), "2×", puts[0], puts[1], perSecond)
		}
		return err
	})
}

// coldBlobID runs `walrus blob-id` from start to exit, and `walrus --version` to show how much of that is start-up.
func (b *bench) coldBlobID() error {
	builds, err := b.builds()
	if err != nil {
		return err
	}
	comparisonHeader("First release")
	for _, c := range []struct{ mib, rounds int }{{1, 4*b.rounds + 1}, {128, 2*b.rounds + 1}} {
		var runs [2]samples
		var ids [2][]byte
		err := takeTurns(c.rounds, len(builds), func(side int) error {
			o, err := builds[side].runWalrus("blob-id", "--n-shards", fmt.Sprint(shards), sample(b.dir, int64(c.mib)*mib))
			runs[side], ids[side] = append(runs[side], cost{o.took, o.cpu}), o.output
			return err
		})
		if err != nil {
			return err
		}
		if !bytes.Equal(ids[0], ids[1]) {
			return fmt.Errorf("the release prints %q, and this build %q", ids[0], ids[1])
		}
		compare(fmt.Sprintf("`walrus blob-id`, %d MiB", c.mib), "1.4×", runs[0], runs[1], ms)
	}
	var starts [2]samples
	err = takeTurns(4*b.rounds+1, len(builds), func(side int) error {
		o, err := builds[side].runWalrus("--version")
		starts[side] = append(starts[side], cost{o.took, o.cpu})
		return err
	})
	if err == nil {
		compare("`walrus --version`", "", starts[0], starts[1], ms)
	}
	return err
}
