package gateway

import (
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/walrusd/walrusd/chain"
)

// maxAttributeHeaders bounds the bytes of the headers that attributes add to one reply, since proxies refuse long ones.
const maxAttributeHeaders = 8 << 10

// defaultAllowedHeaders are those of Walrus's aggregator.
var defaultAllowedHeaders = []string{
	"content-type", "content-disposition", "content-encoding", "content-language", "content-location", "link", "authorization",
}

// ownHeaders hold the sandbox or frame the reply, so no blob's owner may ever set them.
var ownHeaders = []string{
	"content-security-policy", "x-content-type-options",
	"content-length", "content-range", "transfer-encoding", "trailer", "connection", "keep-alive", "upgrade",
}

// siteHeaders act beyond one reply: on the browser's state for the gateway's host, or on a proxy or cache in front of
// it. A tag sets one only if the operator has named it in Config.AllowedHeaders. A name that ends in - is a prefix.
var siteHeaders = []string{
	"set-cookie", "set-cookie2", "set-login", "clear-site-data", "strict-transport-security", "public-key-pins", "public-key-pins-", "expect-ct",
	"alt-svc", "nel", "report-to", "reporting-endpoints", "accept-ch", "critical-ch", "service-worker-", "use-as-dictionary", "no-vary-search",
	"origin-", "cross-origin-", "content-security-policy-", "permissions-policy", "document-policy", "referrer-policy", "speculation-rules",
	"sec-", "secure-session-", "attribution-reporting-", "timing-allow-origin", "x-permitted-cross-domain-policies",
	"location", "refresh", "www-authenticate", "proxy-",
	"date", "age", "expires", "surrogate-", "edge-control", "cdn-cache-control", "cloudflare-cdn-cache-control",
	"x-accel-", "x-sendfile", "x-sendfile2", "x-lighttpd-", "x-litespeed-", "x-reproxy-", "fly-replay",
}

func isSiteHeader(name string) bool {
	name = strings.ToLower(name)
	return slices.ContainsFunc(siteHeaders, func(site string) bool {
		return name == site || strings.HasSuffix(site, "-") && strings.HasPrefix(name, site)
	})
}

// checkAllowedHeaders refuses a Config.AllowedHeaders that has a name which would never be sent.
func checkAllowedHeaders(names []string) error {
	for _, name := range names {
		if !isHeaderName(name) {
			return fmt.Errorf("the allowed header %.60q is not the name of a header; give names such as content-type, with commas between", name)
		}
		if isOwnHeader(name) {
			return fmt.Errorf("the header %s is the gateway's own, and no attribute may set it; leave it out of the allowed headers", name)
		}
	}
	return nil
}

func (g *gateway) allowsHeader(key string) bool {
	allowed := g.config.AllowedHeaders
	if allowed == nil {
		allowed = defaultAllowedHeaders
	}
	return slices.ContainsFunc(allowed, func(name string) bool { return strings.EqualFold(name, key) })
}

// setAttributeHeaders adds the attributes that Config.AllowedHeaders names, as setHeaders does.
func (g *gateway) setAttributeHeaders(header http.Header, attributes []chain.Attribute) {
	setHeaders(header, slices.DeleteFunc(slices.Clone(attributes), func(a chain.Attribute) bool { return !g.allowsHeader(a.Key) }))
}

// setHeaders adds a stranger's attributes as headers. It skips those that are set already, that are the gateway's
// own, that are not valid in HTTP, or that would pass maxAttributeHeaders.
func setHeaders(header http.Header, attributes []chain.Attribute) {
	room := maxAttributeHeaders
	for _, a := range attributes {
		size := len(a.Key) + len(": \r\n") + len(a.Value)
		if size <= room && isHeaderName(a.Key) && isHeaderValue(a.Value) && !isOwnHeader(a.Key) && len(header.Values(a.Key)) == 0 {
			header.Set(a.Key, a.Value)
			room -= size
		}
	}
}

func isOwnHeader(name string) bool {
	name = strings.ToLower(name)
	return slices.Contains(ownHeaders, name) || strings.HasPrefix(name, "access-control-")
}

// isHeaderName reports whether name is a token of RFC 9110.
func isHeaderName(name string) bool {
	return name != "" && !strings.ContainsFunc(name, func(r rune) bool { return r <= ' ' || r > '~' || strings.ContainsRune(`"(),/:;<=>?@[\]{}`, r) })
}

func isHeaderValue(value string) bool {
	return !strings.ContainsFunc(value, func(r rune) bool { return r < ' ' && r != '\t' || r == 0x7f })
}
