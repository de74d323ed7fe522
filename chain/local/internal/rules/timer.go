package rules

import (
	"cmp"
	"math"
)

// Due returns the time, in Unix milliseconds, from which an entry has work to
// do even without transactions.
func (m *Machine) Due() int64 {
	if m.backlog {
		return 0
	}
	return m.timer()
}

// IsDue reports whether an entry at that time has work to do without transactions: Due has come, or the
// voter's clock has jumped so that System.SetBack changes.
func (m *Machine) IsDue(time int64) bool {
	return m.Due() <= time || m.setBackAt(time) != m.system.SetBack
}

// epochStart returns the time, on the voter's clock as it is set now, from which the epoch is counted.
func (m *Machine) epochStart() int64 { return cmp.Or(m.system.SetBack, m.system.EpochStart) }

func (m *Machine) timer() int64 {
	duration := m.net.EpochDuration.Milliseconds()
	switch {
	case m.system.Changing:
		return math.MaxInt64
	case m.next == nil:
		return m.epochStart() + duration/2
	}
	return m.epochStart() + duration
}

// setBackAt returns the value of System.SetBack for an entry at that time. If the voter's clock shows a
// time before the epoch's start, it is either slow now or was fast then, and the ledger cannot tell which. So
// the epoch is counted anew from SetBack, while EpochStart stays in case the clock is corrected.
func (m *Machine) setBackAt(time int64) int64 {
	from := m.system.SetBack
	switch {
	case time >= m.system.EpochStart || m.system.Changing:
		return 0
	case from == 0, max(time, 1) < from, time-from > max(2*m.net.EpochDuration.Milliseconds(), minJump):
		return max(time, 1)
	}
	return from
}

// minJump is the least advance beyond SetBack, in milliseconds, that is taken for another jump of the clock.
const minJump = 60_000
