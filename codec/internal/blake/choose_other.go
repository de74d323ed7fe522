//go:build !amd64 || purego

package blake

func choose() hasher { return portable{} }
