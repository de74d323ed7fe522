package client

import (
	"io"
	"strings"
	"testing"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/protocols"
)

func TestShortageBlamesTheRightCause(t *testing.T) {
	full, empty := protocols.Refuse(protocols.NoSpace, "no room"), protocols.Refuse(protocols.NotHeld, "not here")
	for want, causes := range map[string][]error{
		"which nodes are down":    {io.EOF, empty},
		"nodes answer but refuse": {empty, empty},
		"1 node is full":          {full},
		"2 nodes are full":        {full, full},
		"others failed too":       {io.EOF, full},
	} {
		short := new(ShortageError)
		for i, cause := range causes {
			short.causes.Add(chain.Member{ID: chain.NodeID{byte(i)}}, cause)
		}
		if text := short.Error(); !strings.Contains(text, want) || strings.Contains(text, "down") != strings.Contains(want, "down") {
			t.Errorf("%v gives %q", causes, text)
		}
	}
}
