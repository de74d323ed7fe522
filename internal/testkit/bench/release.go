package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"github.com/walrusd/walrusd/internal/testkit/compat"
)

// builds returns the run as it is with the release's binaries, and with the working tree's.
func (b *bench) builds() ([2]*bench, error) {
	if b.releaseBinaries == "" {
		source := filepath.Join(b.dir, "release")
		if err := os.Mkdir(source, 0o700); err != nil {
			return [2]*bench{}, err
		}
		if err := compat.Unpack(source); err != nil {
			return [2]*bench{}, err
		}
		if err := goBuild("-C", source, "-o", source+"/bin/", "./cmd/walrus", "./cmd/walrusd"); err != nil {
			return [2]*bench{}, err
		}
		b.releaseBinaries = filepath.Join(source, "bin")
	}
	release := *b
	release.binaries = b.releaseBinaries
	return [2]*bench{&release, b}, nil
}

// withDevnets runs use on a devnet of four nodes of the release, and one of the working tree.
func (b *bench) withDevnets(use func(devnets [2]*daemon) error) error {
	builds, err := b.builds()
	if err != nil {
		return err
	}
	return builds[0].withDaemon(func(release *daemon) error {
		return builds[1].withDaemon(func(current *daemon) error { return use([2]*daemon{release, current}) }, "devnet", "--nodes", "4")
	}, "devnet", "--nodes", "4")
}

// cost is the wall time of some work, and the CPU time of all processes that took part.
type cost struct{ wall, cpu time.Duration }

// each divides the cost among count operations.
func (c cost) each(count int) cost {
	return cost{c.wall / time.Duration(count), c.cpu / time.Duration(count)}
}

// samples has the costs of one piece of work, one for each turn.
type samples []cost

func (s samples) median() cost {
	var walls, cpus []time.Duration
	for _, c := range s {
		walls, cpus = append(walls, c.wall), append(cpus, c.cpu)
	}
	return cost{middle(walls), middle(cpus)}
}

// takeTurns calls turn rounds times for each of that many sides. Another side begins each round,
// so that all meet the same noise and none always follows the same one.
func takeTurns(rounds, sides int, turn func(side int) error) error {
	for round := range rounds {
		for i := range sides {
			if err := turn((round + i) % sides); err != nil {
				return err
			}
		}
	}
	return nil
}

// measure times work. Its CPU time is that of the daemons, of this process and of the commands
// that end meanwhile.
func measure(daemons []*daemon, work func() error) (cost, error) {
	before, err := cpuTime(daemons)
	if err != nil {
		return cost{}, err
	}
	wall, workErr := timed(work)
	after, err := cpuTime(daemons)
	return cost{wall, after - before}, errors.Join(workErr, err)
}

// cpuTime returns how long the daemons, this process and the children that it has waited for have run.
func cpuTime(daemons []*daemon) (time.Duration, error) {
	processes := []string{"self"}
	for _, d := range daemons {
		processes = append(processes, strconv.Itoa(d.process.Process.Pid))
	}
	return processTime(processes...)
}

// processTime is cpuTime for processes by their names in /proc.
func processTime(processes ...string) (total time.Duration, err error) {
	const (
		tick = 10 * time.Millisecond
		// The user and system times of a process, and then of its children, counted from the field after its name.
		first, end = 11, 15
	)
	for _, process := range processes {
		stat, err := os.ReadFile("/proc/" + process + "/stat")
		if err != nil {
			return 0, err
		}
		for _, field := range bytes.Fields(stat[bytes.LastIndexByte(stat, ')')+1:])[first:end] {
			ticks, err := strconv.Atoi(string(field))
			if err != nil {
				return 0, err
			}
			total += time.Duration(ticks) * tick
		}
	}
	return total, nil
}

func comparisonHeader(other string) {
	header("Work", other, "This version", "As fast", "Target", "CPU: "+other, "CPU: this version")
}

// compare prints a row with the medians of both sides, whose wall times show writes.
func compare(name, target string, other, now samples, show func(time.Duration) string) {
	a, b := other.median(), now.median()
	row(name, show(a.wall), show(b.wall), fmt.Sprintf("%.2f×", a.wall.Seconds()/b.wall.Seconds()), target, ms(a.cpu), ms(b.cpu))
}

// perSecond shows the time of one operation as a rate.
func perSecond(each time.Duration) string {
	rate := 1 / each.Seconds()
	if rate < 100 {
		return fmt.Sprintf("%.1f a second", rate)
	}
	return fmt.Sprintf("%.0f a second", rate)
}
