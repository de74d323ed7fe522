// Package version names the running build, through [String].
package version

import "runtime/debug"

const module = "github.com/walrusd/walrusd"

// String returns the module version that the Go tool recorded, or "devel".
func String() string {
	info, ok := debug.ReadBuildInfo()
	if !ok {
		return "devel"
	}
	for _, m := range append([]*debug.Module{&info.Main}, info.Deps...) {
		if m.Path == module && m.Version != "" && m.Version != "(devel)" {
			return m.Version
		}
	}
	return "devel"
}
