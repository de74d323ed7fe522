package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"time"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/buffers"
)

// callers is how many requests are under way at once where a rate is measured.
const callers = 16

var httpClient = &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: callers}}

func sliverBytes(size int64) int64 {
	layout, _ := codec.NewLayout(shards, size)
	return shards * int64(layout.SliverSize(codec.Primary)+layout.SliverSize(codec.Secondary))
}

// plainWrite times a write and fsync of size bytes.
func (b *bench) plainWrite(size int64) (time.Duration, error) {
	block := make([]byte, 8*mib)
	_, _ = randomBytes().Read(block)
	file, err := os.Create(filepath.Join(b.dir, "plain"))
	if err != nil {
		return 0, err
	}
	defer os.Remove(file.Name())
	defer file.Close()
	return timed(func() error {
		for left := size; left > 0; left -= int64(len(block)) {
			if _, err := file.Write(block[:min(left, int64(len(block)))]); err != nil {
				return err
			}
		}
		return file.Sync()
	})
}

// roundTrips returns the median times of the walrus command, from start to exit.
func (d *daemon) roundTrips(rounds int, size int64) (store, read time.Duration, err error) {
	var stores, reads []time.Duration
	for range rounds {
		stored, readBack, err := d.roundTrip(size)
		if err != nil {
			return 0, 0, err
		}
		stores, reads = append(stores, stored.took), append(reads, readBack.took)
	}
	return middle(stores), middle(reads), nil
}

func (b *bench) devnet() error {
	small, smallErr := b.official(work{blobID, kib})
	large, largeErr := b.official(work{blobID, 128 * mib})
	if err := errors.Join(smallErr, largeErr); err != nil {
		return err
	}
	return b.withDaemon(func(d *daemon) error {
		storeSmall, _, smallErr := d.roundTrips(21, kib)
		store, read, largeErr := d.roundTrips(5, 128*mib)
		plain, plainErr := median(5, func() (time.Duration, error) { return b.plainWrite(sliverBytes(128 * mib)) })
		if err := errors.Join(smallErr, largeErr, plainErr); err != nil {
			return err
		}
		header("On a devnet of 4 nodes", "Time", "Compared with", "Ratio", "Target")
		row("Store 128 MiB", ms(store), "write+fsync of its slivers: "+ms(plain), ratio(store, plain)+" as long", "at most 2×")
		row("Read it back, verified", fmt.Sprintf("%s (%.0f MB/s)", ms(read), 128*mib/1e6/read.Seconds()),
			"the wasm's blob ID: "+ms(large), ratio(large, read)+" as fast", "6×")
		row("Store 1 KiB", ms(storeSmall), "the wasm's blob ID: "+ms(small), ratio(small, storeSmall)+" as fast", "3×")
		return nil
	}, "devnet", "--nodes", "4")
}

func (b *bench) transports() error {
	header("One node, 128 MiB", "Store", "Read")
	for _, transport := range [][2]string{{"TCP", tcp}, {"QUIC", quic}} {
		err := b.withDaemon(func(d *daemon) error {
			store, read, err := d.roundTrips(3, 128*mib)
			if err == nil {
				row(transport[0], ms(store), ms(read))
			}
			return err
		}, "--listen", transport[1])
		if err != nil {
			return err
		}
	}
	return nil
}

// largeBlob stores and reads a blob of b.blobSize on one node, which so has all its slivers.
func (b *bench) largeBlob() error {
	return b.withDaemon(func(d *daemon) error {
		peak := watchMemory(d.process.Process.Pid)
		store, read, err := d.roundTrip(b.blobSize)
		node := peak()
		if err != nil {
			return err
		}
		header(fmt.Sprintf("A blob of %.1f GiB", float64(b.blobSize)/gib), "Measured", "Target")
		row(fmt.Sprintf("Memory of `walrus store` (%.0f s)", store.took.Seconds()), mebibytes(store.memory), "512 MiB")
		row(fmt.Sprintf("Memory of `walrus read` (%.0f s)", read.took.Seconds()), mebibytes(read.memory), "512 MiB")
		row("Memory of the node meanwhile", mebibytes(node), "512 MiB")
		return d.diskRow("that blob", sliverBytes(b.blobSize))
	}, "--listen", tcp)
}

func (d *daemon) diskRow(what string, slivers int64) error {
	used, err := d.diskUse()
	row("Data directory over sliver bytes, "+what, fmt.Sprintf("%.3f×", float64(used)/float64(slivers)), "1.15×")
	return err
}

// gatewayBlobs stores blobs through the gateway of one node.
func (b *bench) gatewayBlobs() error {
	header("Through the gateway", "Measured", "Target")
	return errors.Join(b.withDaemon(func(d *daemon) error {
		const count = 50
		for range count {
			if _, err := d.put(mib); err != nil {
				return err
			}
		}
		return d.diskRow(fmt.Sprint(count, " blobs of 1 MiB"), count*sliverBytes(mib))
	}, "--listen", tcp), b.withDaemon(func(d *daemon) error {
		peak := watchMemory(d.process.Process.Pid)
		id, err := d.put(2 * gib)
		if err == nil {
			err = d.get(id)
		}
		row("Memory of the node for a PUT and a GET of 2 GiB", mebibytes(peak()), "512 MiB")
		return err
	}, "--listen", tcp))
}

// put stores new bytes through the gateway.
func (d *daemon) put(size int64) (id string, err error) { return d.putFor(size, 1) }

func (d *daemon) putFor(size int64, epochs int) (id string, err error) {
	request, err := http.NewRequest(http.MethodPut, fmt.Sprint(d.url, "/v1/blobs?epochs=", epochs), io.LimitReader(randomBytes(), size))
	if err != nil {
		return "", err
	}
	request.ContentLength = size
	reply, err := httpClient.Do(request)
	if err != nil {
		return "", err
	}
	defer reply.Body.Close()
	var result struct {
		NewlyCreated struct{ BlobObject struct{ BlobID string } }
	}
	if reply.StatusCode != http.StatusOK {
		return "", fmt.Errorf("PUT gave %s", reply.Status)
	}
	err = json.NewDecoder(reply.Body).Decode(&result)
	return result.NewlyCreated.BlobObject.BlobID, err
}

func (d *daemon) get(id string) error { return download(d.url + "/v1/blobs/" + id) }

// download reads a URL to its end.
func download(url string) error {
	reply, err := httpClient.Get(url)
	if err != nil {
		return err
	}
	defer reply.Body.Close()
	if reply.StatusCode != http.StatusOK {
		return fmt.Errorf("GET gave %s", reply.Status)
	}
	// io.Discard would read 8 KiB at a time, and make the caller the bottleneck.
	buf := buffers.Get(256 * kib)
	defer buffers.Put(buf)
	_, err = io.CopyBuffer(struct{ io.Writer }{io.Discard}, reply.Body, buf)
	return err
}
