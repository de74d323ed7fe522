package main

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/protocols"
)

var filledDir = flag.String("filled", "", "keep the filled data directories of the million sections under this `directory`, and use those that are there")

// As in chain/local/internal/fill.
const filledShards, filledSize = 10, 100

// withFilled runs use on a copy of a lone node that has count blobs.
func (b *bench) withFilled(count int, use func(*daemon) error) error {
	parent := b.dir
	if *filledDir != "" {
		parent = *filledDir
	}
	original, data := filepath.Join(parent, strconv.Itoa(count)), filepath.Join(b.dir, "copy")
	if _, err := os.Stat(original); err != nil {
		if err := b.fill(original, count); err != nil {
			return err
		}
	}
	if err := errors.Join(tool("cp", "-a", original, data), tool("sync")); err != nil {
		return err
	}
	d, err := b.daemonIn(data, "--listen", tcp)
	if err != nil {
		return err
	}
	return errors.Join(use(d), d.remove())
}

func (b *bench) fill(dir string, count int) error {
	program, partial := filepath.Join(b.dir, "fill"), dir+".partial"
	if err := errors.Join(goBuild("-o", program, module+"/chain/local/internal/fill"), os.RemoveAll(partial)); err != nil {
		return err
	}
	// The epoch is long, so that a directory that is kept does not age.
	d, err := b.daemonIn(partial, "--listen", tcp, "--shards", strconv.Itoa(filledShards), "--epoch-duration", "3650d")
	if err == nil {
		err = d.stop()
	}
	if err == nil {
		err = tool(program, partial, filepath.Join(partial, "key.pem"), strconv.Itoa(count))
	}
	if err != nil {
		return err
	}
	return os.Rename(partial, dir)
}

// getFilled times a read of one of the first count blobs that were filled in.
func (d *daemon) getFilled(count int) (time.Duration, error) {
	layout, err := codec.NewLayout(filledShards, filledSize)
	if err != nil {
		return 0, err
	}
	content := fmt.Appendf(nil, "%0*d", filledSize, rand.IntN(count))
	meta, err := codec.ComputeMetadata(context.Background(), bytes.NewReader(content), layout, codec.Options{})
	if err != nil {
		return 0, err
	}
	return timed(func() error { return d.get(meta.ID().String()) })
}

// rest waits until the node has used hardly any CPU for a second, and returns all that it has used.
func (d *daemon) rest() (time.Duration, error) {
	for before, deadline := -time.Second, time.Now().Add(10*time.Minute); time.Now().Before(deadline); time.Sleep(time.Second) {
		used, err := processTime(strconv.Itoa(d.process.Process.Pid))
		if err != nil || used-before <= 20*time.Millisecond {
			return used, err
		}
		before = used
	}
	return 0, errors.New("the node does not come to rest")
}

// changeEpoch returns when the node has its shards of the next epoch.
func (d *daemon) changeEpoch() error {
	before, err := d.health()
	if err == nil {
		_, err = d.walrus("advance-epoch")
	}
	if err != nil {
		return err
	}
	return d.await("change epoch", func(h protocols.Health) bool { return h.Epoch > before.Epoch && h.Status == protocols.Active })
}

// atScale is what million measures of one node.
type atScale struct {
	putAfterCopy, start, firstPut, afterStart, put, get, change, changeCPU time.Duration
	memory, index, ledger                                                  int64
	list                                                                   outcome
}

func (d *daemon) measureAtScale(count int) (m atScale, err error) {
	const samples, changes = 201, 5
	put := func() (time.Duration, error) {
		return timed(func() error { _, err := d.putFor(4*kib, changes+1); return err })
	}
	if m.putAfterCopy, err = put(); err != nil {
		return m, err
	}
	m.start, err = median(9, func() (time.Duration, error) {
		if err := d.stop(); err != nil {
			return 0, err
		}
		return timed(d.start)
	})
	if err != nil {
		return m, err
	}
	peak := watchMemory(d.process.Process.Pid)
	defer func() { m.memory = peak() }()
	m.index, m.ledger = fileSize(filepath.Join(d.data, "index.db")), fileSize(filepath.Join(d.data, "ledger.db"))
	var errs [8]error
	var before, after time.Duration
	m.firstPut, errs[7] = put()
	m.afterStart, errs[0] = d.rest()
	m.put, errs[1] = median(samples, put)
	m.get, errs[2] = median(samples, func() (time.Duration, error) { return d.getFilled(count) })
	before, errs[3] = d.rest()
	m.change, errs[4] = median(changes, func() (time.Duration, error) {
		took, err := timed(d.changeEpoch)
		if err == nil {
			after, err = d.rest()
		}
		return took, err
	})
	m.changeCPU = (after - before) / changes
	m.list, errs[5] = d.walrus("list-blobs", "--json")
	if listed := bytes.Count(m.list.output, []byte(`"blobId"`)); listed != count+samples+2 {
		errs[6] = fmt.Errorf("%d blobs are listed, and there are %d", listed, count+samples+2)
	}
	return m, errors.Join(errs[:]...)
}

func fileSize(path string) int64 {
	info, err := os.Stat(path)
	if err != nil {
		return 0
	}
	return info.Size()
}

func mebibytes(size int64) string { return fmt.Sprintf("%d MiB", size/mib) }

// million compares a node of 10,000 blobs with one of 1,000,000.
func (b *bench) million() error {
	var results [2]atScale
	for i, count := range []int{10_000, 1_000_000} {
		if err := b.withFilled(count, func(d *daemon) (err error) { results[i], err = d.measureAtScale(count); return err }); err != nil {
			return err
		}
	}
	few, many := results[0], results[1]
	times := func(name string, few, many time.Duration, target string) {
		row(name, ms(few), ms(many), ratio(many, few), target)
	}
	header("One node, 10 shards", "10,000 blobs", "1,000,000 blobs", "Ratio", "Target")
	times("Put of 4 KiB", few.put, many.put, "at most 1.5×")
	times("Get", few.get, many.get, "at most 1.5×")
	times("Start-up, until `active`", few.start, many.start, "at most 1.5×")
	times("The first put after that", few.firstPut, many.firstPut, "")
	times("The same on a copy of the directory, as after a crash", few.putAfterCopy, many.putAfterCopy, "")
	times("The node's CPU time from its start until it rests", few.afterStart, many.afterStart, "")
	times("`walrus advance-epoch`, until `active`", few.change, many.change, "at most 1.5×")
	times("The node's CPU time for that, until it rests", few.changeCPU, many.changeCPU, "")
	row("Memory of the node", mebibytes(few.memory), mebibytes(many.memory), "", "512 MiB")
	times("`walrus list-blobs --json`", few.list.took, many.list.took, "")
	row("Its memory", mebibytes(few.list.memory), mebibytes(many.list.memory), "", "")
	row("`index.db`, compacted", mebibytes(few.index), mebibytes(many.index), "", "")
	row("`ledger.db`, compacted", mebibytes(few.ledger), mebibytes(many.ledger), "", "")
	return nil
}

// handover has a second node join one of 100,000 blobs, and take over half of its shards.
func (b *bench) handover() error {
	const count = 100_000
	return b.withFilled(count, func(giver *daemon) (err error) {
		n := network{bench: b, nodes: []*daemon{giver}}
		if _, err := giver.rest(); err != nil {
			return err
		}
		began, giverPeak := time.Now(), watchMemory(giver.process.Process.Pid)
		if err = n.admitNew(); len(n.nodes) < 2 {
			return err
		}
		taker := n.nodes[1]
		defer func() { err = errors.Join(err, taker.remove()) }()
		takerPeak := watchMemory(taker.process.Process.Pid)
		header("100,000 blobs, 10 shards, from one node to two", "Measured")
		step := func(name string, d *daemon, done func(protocols.Health) bool) {
			if err == nil {
				err = d.awaitFor(time.Hour, "end this step: "+name, done)
			}
			if err == nil {
				row(name, fmt.Sprintf("%.1f s", time.Since(began).Seconds()))
			}
			began = time.Now()
		}
		step("The new node fetches the ledger and lists the blobs", taker, func(h protocols.Health) bool { return h.Blobs == count })
		if err == nil {
			_, err = giver.walrus("advance-epoch")
		}
		step("It takes over five shards", taker, func(h protocols.Health) bool {
			return h.Shards == filledShards/2 && h.Status == protocols.Active && h.MissingBlobs == 0 && h.Healing.HealedBlobs >= count
		})
		step("The first has each blob confirmed, and frees them", giver, func(h protocols.Health) bool { return h.LeavingShards == 0 })
		for i := 0; i < 100 && err == nil; i++ {
			_, err = taker.getFilled(count)
		}
		row("Memory of the first node; of the new one", mebibytes(giverPeak())+"; "+mebibytes(takerPeak()))
		return err
	})
}
