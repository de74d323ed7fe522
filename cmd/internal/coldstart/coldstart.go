// Package coldstart puts off a program's first garbage collection. Import it for that effect.
//
// Initializing the linked packages takes the heap to 4 MiB, where collections begin, so a short
// command would pay for several that free next to nothing. By the time of main they have begun.
package coldstart

import (
	"os"
	"runtime"
	"runtime/debug"
)

// firstPercent has the first collection begin at 16 MiB.
const firstPercent = 400

func init() {
	if os.Getenv("GOGC") == "" {
		untilCollection(firstPercent)
	}
}

// untilCollection sets the collector's target percentage until the next collection has ended.
func untilCollection(percent int) {
	// An object with a pointer has its own allocation, so nothing else can keep it alive.
	runtime.AddCleanup(new(*byte), func(usual int) { debug.SetGCPercent(usual) }, debug.SetGCPercent(percent))
}
