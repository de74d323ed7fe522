package store

import (
	"time"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/store/internal/boltfile"
)

// Task is a blob's entry in the healing queue, which survives a restart. The store orders tasks by
// Due, and leaves the meaning of the other fields to the node.
type Task struct {
	ID         codec.BlobID
	Due        time.Time
	Attempts   int
	Lost       bool
	Unreadable bool
}

// PutTask adds or replaces a blob's task. It does nothing for a blob that is
// unknown or invalid.
func (t *Tx) PutTask(task Task) error {
	if _, ok := t.validBlob(task.ID); !ok {
		return t.kv.Err()
	}
	if old, ok := t.task(task.ID); ok {
		t.kv.Delete(tableQueue, old.queueKey())
	} else {
		t.count(totals{tasks: 1})
	}
	t.kv.Put(tableBlobs, blobKey(task.ID, tagTask), task.encode())
	t.kv.Put(tableQueue, task.queueKey(), nil)
	return t.kv.Err()
}

// Task returns a blob's task, and whether there is one.
func (t *Tx) Task(id codec.BlobID) (Task, bool, error) {
	task, ok := t.task(id)
	return task, ok, t.kv.Err()
}

func (t *Tx) task(id codec.BlobID) (Task, bool) {
	return lookUp(t.kv, tableBlobs, blobKey(id, tagTask), func(value []byte) (Task, error) { return parseTask(id, value) })
}

// DeleteTask removes a blob's task, if it has one.
func (t *Tx) DeleteTask(id codec.BlobID) error {
	if task, ok := t.task(id); ok {
		t.kv.Delete(tableBlobs, blobKey(id, tagTask))
		t.kv.Delete(tableQueue, task.queueKey())
		t.count(totals{tasks: -1})
	}
	return t.kv.Err()
}

// Tasks calls fn for each task in ascending order of Due, until fn returns
// false. fn may change the queue; a task that it moves later comes up again.
func (t *Tx) Tasks(fn func(Task) bool) error { return t.TasksFrom(time.Time{}, fn) }

// TasksFrom is Tasks without those that are due before a time.
func (t *Tx) TasksFrom(due time.Time, fn func(Task) bool) error {
	var from []byte
	if !due.IsZero() {
		from = dueKey(due)
	}
	for key := range t.kv.ScanFrom(tableQueue, nil, from) {
		p := parser{rest: key}
		p.take(dueSize)
		task, ok := t.task(p.id())
		if !ok {
			t.kv.Fail(boltfile.Damagedf("a queue entry has no task"))
		}
		if !ok || !fn(task) {
			break
		}
	}
	return t.kv.Err()
}

// TaskCount returns the number of tasks, in constant time.
func (t *Tx) TaskCount() int { return int(t.totals().tasks) }
