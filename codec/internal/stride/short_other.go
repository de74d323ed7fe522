//go:build !amd64 || purego

package stride

func copyShort(dst []byte, dstStep int, src []byte, srcStep, size, count int) {
	copyEach(dst, dstStep, src, srcStep, size, count)
}
