package rs

// Lagrange's formula, with D(x) the product of x-p over the known points p
// other than x, gives the value at an unknown point as
//
//	P(x) = D(x) * sum over known p of P(p) / (D(p) * (x-p)).

// coefficientCacheBytes bounds what a code keeps for Symbol.
const coefficientCacheBytes = 4 << 20

// distanceLogs returns the logarithm of D at every point, when the known points
// are those of the given symbols and the zeros. That is an XOR convolution of
// the known set with the table of logarithms.
func (c *Code) distanceLogs(known []int) []uint16 {
	spectrum := c.logSpectrum()
	logs := make([]uint16, len(spectrum))
	for _, i := range known {
		logs[c.point(i)] = 1
	}
	zerosEnd := len(logs)
	if c.sourcesFirst {
		zerosEnd = c.group
	}
	for p := c.point(c.k-1) + 1; p < zerosEnd; p++ {
		logs[p] = 1
	}
	walsh(logs)
	for p := range logs {
		logs[p] = uint16(uint32(logs[p]) * uint32(spectrum[p]) % period)
	}
	walsh(logs)
	return logs
}

// computeLogSpectrum transforms the table of logarithms, and divides by its
// length to make up for the two transforms of distanceLogs.
func (c *Code) computeLogSpectrum() []uint16 {
	spectrum := make([]uint16, ceilPow2(c.points()))
	copy(spectrum, field().log[:])
	walsh(spectrum)
	inverse := uint32(1 << 16 / len(spectrum))
	for p := range spectrum {
		spectrum[p] = uint16(uint32(spectrum[p]) * inverse % period)
	}
	return spectrum
}

func (c *Code) computeSourceLogs() []uint16 {
	sources := make([]int, c.k)
	for i := range sources {
		sources[i] = i
	}
	return c.distanceLogs(sources)
}

// repairLogs returns the logarithm of each source's weight in a repair symbol.
// A cache entry ends with the index of the symbol that it is for.
func (c *Code) repairLogs(target int) []uint16 {
	slot := &c.coefficients[(target-c.k)%len(c.coefficients)]
	if entry := slot.Load(); entry != nil && int((*entry)[c.k]) == target {
		return (*entry)[:c.k]
	}
	f, d, x := field(), c.sourceLogs(), c.point(target)
	entry := make([]uint16, c.k+1)
	for i := range c.k {
		p := c.point(i)
		entry[i] = uint16((int(d[x]) + 2*period - int(d[p]) - int(f.log[x^p])) % period)
	}
	entry[c.k] = uint16(target)
	slot.Store(&entry)
	return entry[:c.k]
}

// Symbol sets dst to one symbol of the line whose sources lie end to end.
func (c *Code) Symbol(dst, sources []byte, target int) {
	size := len(dst)
	if target < c.k {
		copy(dst, sources[target*size:])
		return
	}
	f, logs := field(), c.repairLogs(target)
	whole, half := size&^(blockSize-1), size%blockSize/2
	if whole > 0 {
		clear(dst[:whole])
		for i, log := range logs {
			c.kernel.mulAdd(dst[:whole], sources[i*size:][:whole], f.exp[log])
		}
	}
	for low := whole; low < whole+half; low++ {
		var sum element
		at := low
		for _, log := range logs {
			sum ^= f.mulLog(element(sources[at])|element(sources[at+half])<<8, log)
			at += size
		}
		dst[low], dst[low+half] = byte(sum), byte(sum>>8)
	}
}

// PreferSymbol estimates whether computing that many repair symbols of each of
// some lines takes less time with Symbol than with Extend.
func (c *Code) PreferSymbol(repairs, lines, size int) bool {
	// Rough costs in butterflies on one block.
	const perCall, perElement, perPoint = 6, 1, 12
	blocks, half := size/blockSize, size%blockSize/2
	direct := lines * repairs * c.k * (blocks + min(blocks, 1)*perCall + half*perElement)
	packed := lines * blocks
	if half > 0 {
		perBlock := blockSize / 2 / half
		packed += (lines + perBlock - 1) / perBlock
	}
	return direct <= (packed*perPoint+lines)*c.n
}
