//go:build compat

package compat

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/walrusd/walrusd/internal/testkit/e2e/rig"
)

// cpuTime returns how long the threads of a process have run.
func cpuTime(b *testing.B, pid int) (total time.Duration) {
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", pid))
	for _, path := range threads {
		var ran time.Duration
		text, err := os.ReadFile(path)
		if err == nil {
			_, err = fmt.Sscan(string(text), &ran)
		}
		if total += ran; err != nil {
			b.Fatal(err)
		}
	}
	return total
}

// BenchmarkBesideTheRelease stores 1 KiB on a network of each build, at 1000 shards. The builds take turns, so that
// both meet the same noise. It reports medians, and then the share of a core that an idle node uses.
func BenchmarkBesideTheRelease(b *testing.B) {
	for _, size := range []int{1, 4} {
		networks := map[string]*rig.Network{}
		for name, build := range map[string]rig.Build{"release": release(b), "new": rig.Current} {
			w := build.Found(b, rig.Loopback)
			w.Admit(w.JoinWith([]string{"--port-map=false"}, slices.Repeat([]rig.Machine{rig.Loopback}, size-1)...)...)
			w.Advance()
			networks[name] = w
		}
		for through, client := range map[string]func(*rig.Network) rig.Client{
			"walrus":  func(w *rig.Network) rig.Client { return w.Admin },
			"gateway": func(w *rig.Network) rig.Client { return w.Founder },
		} {
			b.Run(fmt.Sprintf("nodes=%d/%s", size, through), func(b *testing.B) {
				times := map[string][]time.Duration{}
				for b.Loop() {
					for name, w := range networks {
						start := time.Now()
						if _, err := client(w).Store(rig.NewBlob(1024)); err != nil {
							b.Fatal(err)
						}
						times[name] = append(times[name], time.Since(start))
					}
				}
				for name, all := range times {
					slices.Sort(all)
					b.ReportMetric(all[len(all)/2].Seconds()*1000, name+"-ms")
				}
			})
		}
		b.Run(fmt.Sprintf("nodes=%d/idle", size), func(b *testing.B) {
			time.Sleep(3 * time.Second) // the last store's work ends
			before := map[string]time.Duration{}
			for name, w := range networks {
				before[name] = cpuTime(b, w.Founder.Process().PID())
			}
			for b.Loop() {
				time.Sleep(time.Second / 2)
			}
			for name, w := range networks {
				b.ReportMetric(100*float64(cpuTime(b, w.Founder.Process().PID())-before[name])/float64(b.Elapsed()), name+"-%core")
			}
		})
		for _, w := range networks {
			for _, n := range w.Nodes {
				n.Stop()
			}
		}
	}
}
