package rs

import "github.com/walrusd/walrusd/codec/internal/stride"

// Solver finds the sources of lines from k known symbols, the same ones in
// every line. It is safe for concurrent use.
//
// It computes the sum in Lagrange's formula group by group. With F the
// polynomial through a group's weighted values, the group adds F(x)/(g-t) at a
// point x of another group, where g and t are the groups' numbers, and F'(x)
// at an unknown point of its own.
type Solver struct {
	code    *Code
	known   []int
	weights []element   // 1/D for each known symbol
	live    []int       // for each group, the length of the prefix with known symbols
	missing [][]unknown // for each group, in ascending order
}

type unknown struct {
	source, offset int // the symbol, and its place in its group
	weight         element
}

// Solver returns the solver for k distinct symbols, and keeps the slice.
func (c *Code) Solver(known []int) *Solver {
	groups := (c.points() + c.group - 1) / c.group
	s := &Solver{code: c, known: known, live: make([]int, groups), missing: make([][]unknown, groups)}
	have, complete := make([]bool, c.n), true
	for _, i := range known {
		have[i], complete = true, complete && i < c.k
	}
	if complete {
		return s
	}
	f, d := field(), c.distanceLogs(known)
	s.weights = make([]element, len(known))
	for slot, i := range known {
		p := c.point(i)
		s.weights[slot] = f.exp[period-d[p]]
		s.live[p/c.group] = max(s.live[p/c.group], p%c.group+1)
	}
	for i := range c.k {
		if p := c.point(i); !have[i] {
			s.missing[p/c.group] = append(s.missing[p/c.group], unknown{i, p % c.group, f.exp[d[p]]})
		}
	}
	return s
}

// Solve writes all k sources of some lines. Position i of known is the symbol
// that the solver was given as its i-th. The two views may be the same.
func (s *Solver) Solve(sources, known stride.Lines, lines, size int) {
	c := s.code
	w := workspaces.Get().(*workspace)
	defer workspaces.Put(w)
	for st := range strips(lines, size, c.stripLimit()) {
		width := st.width
		buf := w.take((2*c.k + (len(s.live)+1)*c.group) * width)
		in, out, work := buf[:c.k*width], buf[c.k*width:2*c.k*width], buf[2*c.k*width:]
		st.gather(in, known, c.k)
		for slot, i := range s.known {
			if i < c.k {
				copy(out[i*width:][:width], in[slot*width:])
			}
		}
		if s.weights != nil {
			s.solveStrip(out, in, work, width)
		}
		st.scatter(sources, out, c.k)
	}
}

func (s *Solver) solveStrip(out, in, work []byte, width int) {
	c := s.code
	group := func(g int) []byte { return work[g*c.group*width:][:c.group*width] }
	for g, live := range s.live {
		if live > 0 {
			clear(group(g))
		}
	}
	for slot, i := range s.known {
		c.kernel.mul(work[c.point(i)*width:][:width], in[slot*width:][:width], s.weights[slot])
	}
	for g, live := range s.live {
		if live > 0 {
			c.interpolate(group(g), width, c.group, g*c.group, live)
		}
	}
	sum := group(len(s.live))
	for t, missing := range s.missing {
		if len(missing) == 0 {
			continue
		}
		if s.live[t] > 0 {
			// F itself, which stays in the sum, is zero at the unknown points.
			copy(sum, group(t))
			c.addDerivative(sum, width, c.group)
		} else {
			clear(sum)
		}
		for g, live := range s.live {
			if live > 0 && g != t {
				c.kernel.mulAdd(sum, group(g), field().inverse(element(g^t)))
			}
		}
		c.evaluate(sum, width, c.group, t*c.group, missing[len(missing)-1].offset+1)
		for _, u := range missing {
			c.kernel.mul(out[u.source*width:][:width], sum[u.offset*width:][:width], u.weight)
		}
	}
}
