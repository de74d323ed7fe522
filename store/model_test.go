package store

import (
	"bytes"
	"errors"
	"flag"
	"maps"
	"os"
	"reflect"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/walrusd/walrusd/codec"
)

type modelBlob struct {
	Blob
	refs     map[ObjectID]Ref
	slivers  [2]codec.ShardSet
	metadata []byte
	task     *Task
}

// model is the store's contract in maps, beside a real store.
type model struct {
	*rig
	universe []testBlob
	blobs    map[codec.BlobID]*modelBlob
	pools    map[ObjectID]Epoch
	value    []byte
}

func TestAgainstModel(t *testing.T) {
	if checks := flag.Lookup("rapid.checks"); checks.Value.String() == checks.DefValue {
		must(t, checks.Value.Set("25")) // each one syncs some hundred times
		defer func() { must(t, checks.Value.Set(checks.DefValue)) }()
	}
	root := t.TempDir()
	rapid.Check(t, func(t *rapid.T) {
		dir, err := os.MkdirTemp(root, "")
		must(t, err)
		m := &model{
			rig:      &rig{t: t, shards: testShards, options: Options{FileSize: rapid.SampledFrom([]int64{20 << 10, 300 << 10, 0}).Draw(t, "file size")}},
			universe: []testBlob{newBlob(0, 0), newBlob(1, 3000), newBlob(2, 40_000), newBlob(3, 130_000)},
			blobs:    map[codec.BlobID]*modelBlob{},
			pools:    map[ObjectID]Epoch{},
		}
		m.open(dir)
		defer func() { must(t, errors.Join(m.Check(), m.Close(), os.RemoveAll(dir))) }()
		t.Repeat(map[string]func(*rapid.T){
			"": m.compare, "ref": m.putRef, "ref again": m.putRef, "unref": m.deleteRef, "pool": m.setPool, "expire": m.expire,
			"mark": m.mark, "task": m.changeTask, "value": m.setValue, "rollback": m.rollback, "drop": m.dropShards,
			"drop data": m.dropData, "pools": m.listPools,
			"write": m.write, "write again": m.write, "write more": m.write, "read": m.readSome,
			"reopen":  func(*rapid.T) { m.reopen(); m.wantExactFileBytes() },
			"reclaim": func(*rapid.T) { m.reclaim(); m.wantExactFileBytes() },
			"scrub": func(t *rapid.T) {
				if checked := m.scrubAll(); checked != m.usage().LiveBytes {
					t.Fatalf("a pass checked %d bytes of %+v", checked, m.usage())
				}
			},
		})
		for _, b := range m.universe {
			m.compareBytes(t, b, allShards)
		}
	})
}

var (
	genObject = rapid.SampledFrom([]ObjectID{{}, {2}, {3}})
	genPool   = rapid.SampledFrom([]ObjectID{{8}, {9}})
	genEpoch  = rapid.Map(rapid.IntRange(0, 6), func(n int) Epoch { return Epoch(n * 100) })
	genShards = rapid.Map(rapid.SliceOfN(rapid.IntRange(0, testShards-1), 0, 2*testShards), func(picks []int) (s codec.ShardSet) {
		for _, n := range picks {
			s = s.Union(codec.ShardRange(n, n+1))
		}
		return s
	})
)

// pick returns a blob, and its state if it is known and valid.
func (m *model) pick(t *rapid.T) (testBlob, *modelBlob) {
	b := m.universe[rapid.IntRange(0, len(m.universe)-1).Draw(t, "blob")]
	if state := m.blobs[b.id]; state != nil && state.Invalid == nil {
		return b, state
	}
	return b, nil
}

func (m *model) putRef(t *rapid.T) {
	b, state := m.pick(t)
	r := Ref{
		Object: genObject.Draw(t, "object"), End: genEpoch.Draw(t, "end"), Deletable: rapid.Bool().Draw(t, "deletable"),
		CertifiedEpoch: genEpoch.Draw(t, "certified"), Event: EventID{b.id, rapid.Uint64().Draw(t, "sequence")},
		Generation: rapid.Uint32().Draw(t, "generation"),
	}
	if rapid.Bool().Draw(t, "pooled") {
		r.Pool = genPool.Draw(t, "pool")
	}
	must(t, m.Update(func(tx *Tx) error { return tx.PutRef(b.id, b.layout.Size(), r) }))
	if m.blobs[b.id] == nil {
		state = &modelBlob{Blob: Blob{ID: b.id, Size: b.layout.Size()}, refs: map[ObjectID]Ref{}}
		m.blobs[b.id] = state
	}
	if state != nil {
		state.refs[r.Object] = r
		if _, ok := m.pools[r.Pool]; r.pooled() && !ok {
			m.pools[r.Pool] = r.End
		}
	}
}

func (m *model) current(r Ref) Ref {
	if r.pooled() {
		r.End = m.pools[r.Pool]
	}
	return r
}

func (m *model) unref(state *modelBlob, object ObjectID) {
	if delete(state.refs, object); len(state.refs) == 0 {
		delete(m.blobs, state.ID)
	}
}

func (m *model) deleteRef(t *rapid.T) {
	b, state := m.pick(t)
	object := genObject.Draw(t, "object")
	must(t, m.Update(func(tx *Tx) error { return tx.DeleteRef(b.id, object) }))
	if state != nil {
		m.unref(state, object)
	}
}

func (m *model) setPool(t *rapid.T) {
	pool, end := genPool.Draw(t, "pool"), genEpoch.Draw(t, "end")
	must(t, m.Update(func(tx *Tx) error { return tx.SetPoolEnd(pool, end) }))
	m.pools[pool] = end
}

func (m *model) expire(t *rapid.T) {
	epoch, limit, due := genEpoch.Draw(t, "epoch"), rapid.IntRange(1, 3).Draw(t, "limit"), 0
	for _, state := range m.blobs {
		for object, r := range state.refs {
			if m.current(r).End <= epoch {
				m.unref(state, object)
				due++
			}
		}
	}
	maps.DeleteFunc(m.pools, func(_ ObjectID, end Epoch) bool { return end <= epoch })
	for n := limit; n == limit; due -= n {
		must(t, m.Update(func(tx *Tx) (err error) { n, err = tx.Expire(epoch, limit); return err }))
		if n != min(due, limit) {
			t.Fatalf("Expire deleted %d of %d refs with limit %d", n, due, limit)
		}
	}
}

func (m *model) mark(t *rapid.T) {
	b, _ := m.pick(t)
	state := m.blobs[b.id]
	if rapid.IntRange(0, 3).Draw(t, "invalid if 3") < 3 {
		must(t, m.Update(func(tx *Tx) error { return tx.SetDisproved(b.id) }))
		if state != nil {
			state.Disproved = true
		}
		return
	}
	event := EventID{b.id, rapid.Uint64().Draw(t, "sequence")}
	must(t, m.Update(func(tx *Tx) error { return tx.Invalidate(b.id, event) }))
	if state == nil {
		state = &modelBlob{Blob: Blob{ID: b.id}}
	}
	if state.Invalid == nil {
		state.Invalid = &event
		m.blobs[b.id] = &modelBlob{Blob: state.Blob}
	}
}

func (m *model) changeTask(t *rapid.T) {
	b, state := m.pick(t)
	var task *Task
	if rapid.IntRange(0, 3).Draw(t, "delete if 3") == 3 {
		must(t, m.Update(func(tx *Tx) error { return tx.DeleteTask(b.id) }))
	} else {
		due := rapid.SampledFrom([]time.Time{{}, time.Unix(-1, 0), time.Unix(2e9, 1), time.Unix(2e9, 2), time.Unix(1e11, 0)}).Draw(t, "due")
		task = &Task{b.id, due, rapid.Int().Draw(t, "attempts"), rapid.Bool().Draw(t, "lost"), rapid.Bool().Draw(t, "unreadable")}
		must(t, m.Update(func(tx *Tx) error { return tx.PutTask(*task) }))
	}
	if state != nil {
		state.task = task
	}
}

func (m *model) setValue(t *rapid.T) {
	m.value = rapid.SampledFrom([][]byte{nil, {}, []byte("cursor"), make([]byte, 9000)}).Draw(t, "value")
	must(t, m.Update(func(tx *Tx) error { return tx.SetValue("", m.value) }))
}

func (m *model) rollback(t *rapid.T) {
	b, _ := m.pick(t)
	err := m.Update(func(tx *Tx) error {
		must(t, tx.Invalidate(b.id, EventID{}))
		return errInjected
	})
	if !errors.Is(err, errInjected) {
		t.Fatalf("Update returned %v", err)
	}
}

func (m *model) dropShards(t *rapid.T) {
	b, state := m.pick(t)
	shards := genShards.Draw(t, "shards")
	must(t, m.Update(func(tx *Tx) error { return tx.DropShards(b.id, shards) }))
	if state != nil {
		state.slivers = [2]codec.ShardSet{state.slivers[0].Minus(shards), state.slivers[1].Minus(shards)}
	}
}

func (m *model) dropData(t *rapid.T) {
	b, state := m.pick(t)
	must(t, m.Update(func(tx *Tx) error { return tx.DropData(b.id) }))
	if state != nil {
		state.slivers, state.metadata = [2]codec.ShardSet{}, nil
	}
}

func (m *model) listPools(t *rapid.T) {
	after := genPool.Draw(t, "after")
	want, got := map[ObjectID]Epoch{}, map[ObjectID]Epoch{}
	for pool, end := range m.pools {
		if bytes.Compare(pool[:], after[:]) > 0 {
			want[pool] = end
		}
	}
	must(t, m.View(func(tx *Tx) error {
		return tx.Pools(after, func(pool ObjectID, end Epoch) bool { got[pool] = end; return true })
	}))
	same(t, "pools", got, want)
}

func (m *model) write(t *rapid.T) {
	var ws []Write
	for range rapid.IntRange(0, 5).Draw(t, "writes") {
		b, state := m.pick(t)
		w := Write{ID: b.id, Axis: rapid.SampledFrom(axes).Draw(t, "axis"), Shards: genShards.Draw(t, "shards")}
		w.Data = b.slivers(w.Axis, w.Shards)
		w.Metadata = bytes.Repeat([]byte{rapid.Byte().Draw(t, "fill")}, rapid.SampledFrom([]int{0, 1, 700, 70_000}).Draw(t, "metadata"))
		ws = append(ws, w)
		if state != nil {
			state.slivers[w.Axis] = state.slivers[w.Axis].Union(w.Shards)
			if len(w.Metadata) > 0 {
				state.metadata = bytes.Clone(w.Metadata)
			}
		}
	}
	must(t, m.Write(ws))
	for _, w := range ws {
		clear(w.Data)
		clear(w.Metadata)
	}
}

func (m *model) readSome(t *rapid.T) {
	b, _ := m.pick(t)
	m.compareBytes(t, b, genShards.Draw(t, "shards"))
}

func (m *model) state(b testBlob) (modelBlob, bool) {
	if state := m.blobs[b.id]; state != nil {
		return *state, true
	}
	return modelBlob{}, false
}

func (m *model) compareBytes(t *rapid.T, b testBlob, shards codec.ShardSet) {
	state, _ := m.state(b)
	for _, axis := range axes {
		same(t, "slivers read", m.read(b, axis, shards), state.slivers[axis].Intersect(shards))
	}
	metadata, err := m.Metadata(b.id)
	same(t, "metadata", metadata, state.metadata)
	same(t, "ErrNotHeld", errors.Is(err, ErrNotHeld), state.metadata == nil)
}

func same[T any](t reporter, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("%s: got %+v, want %+v", what, got, want)
	}
}

func (m *model) compare(t *rapid.T) {
	var blobs []Blob
	var tasks []Task
	var count, live int64
	must(t, m.View(func(tx *Tx) error {
		for _, b := range m.universe {
			state, known := m.state(b)
			blob, ok, _ := tx.Blob(b.id)
			same(t, "known", ok, known)
			same(t, "blob", blob, state.Blob)
			var want []Ref
			for _, object := range []ObjectID{{}, {2}, {3}} {
				r, ok, _ := tx.Ref(b.id, object)
				same(t, "ref", r, m.current(state.refs[object]))
				if ok {
					want = append(want, r)
				}
			}
			refs, _ := tx.Refs(b.id)
			same(t, "refs", refs, want)
			holding, _ := tx.Holding(b.id)
			same(t, "holding", holding, Holding{Slivers: state.slivers, Metadata: state.metadata != nil})
			size, _ := tx.MetadataSize(b.id)
			same(t, "metadata size", size, int64(len(state.metadata)))
			_, ok, _ = tx.Task(b.id)
			same(t, "queued", ok, state.task != nil)

			if known {
				blobs = append(blobs, blob)
			}
			if ok {
				tasks = append(tasks, *state.task)
			}
			count += int64(min(len(refs), 1))
			live += int64(len(state.metadata))
			for _, axis := range axes {
				live += int64(state.slivers[axis].Len() * b.layout.SliverSize(axis))
			}
		}
		for _, pool := range []ObjectID{{8}, {9}} {
			end, _ := tx.poolEnd(pool)
			same(t, "pool end", end, m.pools[pool])
		}
		same(t, "value", tx.Value(""), m.value)

		slices.SortFunc(blobs, func(a, b Blob) int { return bytes.Compare(a.ID[:], b.ID[:]) })
		listed, _ := tx.Blobs(nil, 2)
		if len(listed) == 2 {
			rest, _ := tx.Blobs(&listed[1].ID, 9)
			listed = append(listed, rest...)
		}
		same(t, "blobs", listed, blobs)

		slices.SortFunc(tasks, func(a, b Task) int { return bytes.Compare(a.ID[:], b.ID[:]) })
		slices.SortStableFunc(tasks, func(a, b Task) int { return a.Due.Compare(b.Due) })
		var queue []Task
		same(t, "task count", tx.TaskCount(), len(tasks))
		err := tx.Tasks(func(task Task) bool { queue = append(queue, task); return len(queue) < 3 })
		same(t, "tasks", queue, tasks[:min(len(tasks), 3)])
		return err
	}))
	u := m.usage()
	same(t, "blobs, live bytes and damage", [3]int64{u.Blobs, u.LiveBytes, u.Damaged}, [3]int64{count, live, 0})
}
