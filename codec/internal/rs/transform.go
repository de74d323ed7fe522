package rs

// The additive Fourier transform of Lin, Chung and Han. A buffer holds one run
// of width bytes for each of size consecutive points from base on, where size
// is a power of two that divides base. In the Cantor basis the polynomial that
// vanishes on the points below 2^j maps x to x>>j, so the butterfly that spans
// the 2^(j+1) points from b on has the factor b>>j.

// cacheBytes is the buffer size below which a transform goes layer by layer.
// Larger ones recurse, so that most layers work in the first-level cache.
const cacheBytes = 24 << 10

// evaluate turns coefficients into values. Only the first want values are computed in full.
func (c *Code) evaluate(buf []byte, width, size, base, want int) {
	if size*width <= cacheBytes || size == 1 {
		for span := size; span > 1; span /= 2 {
			c.kernel.forward(buf, span/2*width, base/span, (want+span-1)/span)
		}
		return
	}
	half := size / 2
	if want <= half {
		c.reduce(buf[:half*width], buf[half*width:size*width], base, size)
		c.evaluate(buf, width, half, base, want)
		return
	}
	c.kernel.forward(buf, half*width, base/size, 1)
	c.evaluate(buf, width, half, base, half)
	c.evaluate(buf[half*width:], width, half, base+half, want-half)
}

// reduce turns the lower half of some coefficients into those for the first half of the size points
// from base on. It is the half of a butterfly that leaves the upper coefficients as they are.
func (c *Code) reduce(lower, upper []byte, base, size int) {
	if base > 0 {
		c.kernel.mulAdd(lower, upper, element(2*(base/size)))
	}
}

// interpolate turns values into coefficients. All values after the first live ones must be zero.
func (c *Code) interpolate(buf []byte, width, size, base, live int) {
	if live == 0 {
		return
	}
	if size*width <= cacheBytes || size == 1 {
		for span := 2; span <= size; span *= 2 {
			c.kernel.inverse(buf, span/2*width, base/span, (live+span-1)/span)
		}
		return
	}
	half := size / 2
	c.interpolate(buf, width, half, base, min(live, half))
	if live > half {
		c.interpolate(buf[half*width:], width, half, base+half, live-half)
	}
	c.kernel.inverse(buf, half*width, base/size, 1)
}

// addDerivative adds to a polynomial its formal derivative: coefficient i
// gains every coefficient whose index has one more bit set.
func (c *Code) addDerivative(buf []byte, width, size int) {
	for i := 1; i < size; i++ {
		run := i & -i
		c.kernel.add(buf[(i-run)*width:i*width], buf[i*width:(i+run)*width])
	}
}
