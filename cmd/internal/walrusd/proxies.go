package walrusd

import (
	"net/netip"
	"strings"

	"github.com/walrusd/walrusd/cmd/internal/cli"
)

// parseProxies reads the values of --trusted-proxy.
func parseProxies(texts []string) (proxies []netip.Prefix, err error) {
	for _, text := range texts {
		text = strings.TrimSpace(text)
		prefix, _ := netip.ParsePrefix(text)
		if ip, err := netip.ParseAddr(text); err == nil {
			prefix = netip.PrefixFrom(ip.Unmap(), ip.Unmap().BitLen())
		}
		if !prefix.IsValid() {
			return nil, cli.Usagef("--trusted-proxy %q is not an IP address or a range, such as 127.0.0.1 or 172.17.0.0/16", text)
		}
		proxies = append(proxies, prefix)
	}
	return proxies, nil
}
