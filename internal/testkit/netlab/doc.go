// Package netlab builds a small internet out of network namespaces, for tests
// with the netns build tag. It needs Linux, root, iproute2 and nftables. Start at New, in lab.go:
//
//	lab := netlab.New(t, netlab.Options{})
//	server := lab.Public()
//	home := lab.NAT(netlab.PreservePorts).Host()
//	cmd := home.Command("walrusd", "--join", addr)
//
// Nothing in a lab has a route out of it. Its public addresses come from
// 192.0.0.128/25, which is reserved and yet counts as public to libp2p.
package netlab
