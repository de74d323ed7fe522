//go:build !linux

package walrusd

func clockSynced() (synced, known bool) { return false, false }

func inMemory(string) bool { return false }
