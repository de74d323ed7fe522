package rig

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"

	"github.com/walrusd/walrusd/protocols"
)

// Request returns the body of a reply with status 200.
func (n *Node) Request(method, path string, body []byte) ([]byte, error) {
	base, err := n.URL()
	if err != nil {
		return nil, err
	}
	request, err := http.NewRequest(method, base+path, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	response, err := n.http.Do(request)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", n.Name, err)
	}
	defer response.Body.Close()
	reply, err := io.ReadAll(response.Body)
	if err != nil {
		return nil, fmt.Errorf("%s: %s %s: %w", n.Name, method, path, err)
	}
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("%s: %s %s: %s: %s", n.Name, method, path, response.Status, reply)
	}
	return reply, nil
}

// Health asks /v1/health.
func (n *Node) Health() (health protocols.Health, err error) {
	reply, err := n.Request(http.MethodGet, "/v1/health", nil)
	if err == nil {
		err = json.Unmarshal(reply, &health)
	}
	return health, err
}

// Metric returns the sum of the series in /metrics that have this name and all
// these labels, written as in `outcome="ok"`. A name without series gives 0.
func (n *Node) Metric(name string, labels ...string) (sum float64) {
	n.t.Helper()
	reply, err := n.Request(http.MethodGet, "/metrics", nil)
	if err != nil {
		n.t.Fatal(err)
	}
	for line := range strings.Lines(string(reply)) {
		matches := strings.HasPrefix(line, name+" ") || strings.HasPrefix(line, name+"{")
		for _, label := range labels {
			matches = matches && strings.Contains(line, label)
		}
		if matches {
			value, err := strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndex(line, " "):]), 64)
			if err != nil {
				n.t.Fatal(err)
			}
			sum += value
		}
	}
	return sum
}

// Store stores a blob through the gateway, for ten epochs.
func (n *Node) Store(blob Blob) (Blob, error) { return n.StoreWith(blob, "epochs=10") }

// StoreWith is Store with a query, such as "epochs=2".
func (n *Node) StoreWith(blob Blob, query string) (Blob, error) {
	reply, err := n.Request(http.MethodPut, "/v1/blobs?"+query, blob.Bytes())
	if err != nil {
		return blob, err
	}
	return blob.stored(reply)
}

// Check reads a blob through the gateway and compares it.
func (n *Node) Check(blob Blob) error {
	data, err := n.Request(http.MethodGet, "/v1/blobs/"+blob.ID, nil)
	if err != nil {
		return err
	}
	return blob.compare(data)
}
