//go:build interop

package suitest

import "time"

// Endpoint is one full node of a StandIn.
type Endpoint struct {
	// Addr is a loopback host:port.
	Addr string
	// WebURL serves the unary methods as gRPC-web, with CORS: it is the baseUrl of a SuiGrpcClient.
	WebURL string
	owner  *process
	index  int
}

// AddEndpoint starts another full node of the same chain, with all its history.
func (s *StandIn) AddEndpoint() *Endpoint {
	s.t.Helper()
	e := &Endpoint{owner: s.process, index: s.endpoints}
	s.do("addEndpoint", nil, e)
	s.endpoints++
	return e
}

// Faults are the ways in which an endpoint misbehaves.
type Faults struct {
	// Down fails every request, and Hang answers none.
	Down bool `json:"down"`
	Hang bool `json:"hang"`
	// Token, if set, must come in the header x-token.
	Token string `json:"token"`
	// ChainID, if set, is claimed in the headers of replies.
	ChainID string `json:"chainID"`
	// Garbled truncates the contents of objects and events. Lacks is the ID of an object that it reports missing.
	Garbled bool   `json:"garbled"`
	Lacks   string `json:"lacks"`

	// Frozen stops the endpoint at its present checkpoint. Lag holds it that many checkpoints behind the
	// chain, and IndexLag holds its events that many more. A checkpoint takes about 10 ms.
	Frozen   bool `json:"frozen"`
	Lag      int  `json:"lag"`
	IndexLag int  `json:"indexLag"`

	// RateLimit refuses requests beyond that many in a RateWindow, and Refuse the next so many.
	RateLimit  int           `json:"rateLimit"`
	RateWindow time.Duration `json:"rateWindow"`
	Refuse     int           `json:"refuse"`

	// PageSize caps pages of events and of objects.
	PageSize int `json:"pageSize"`
	// DropStreams cuts the next so many event streams in half.
	DropStreams int `json:"dropStreams"`
	// IgnoreFilter sends every event, whatever was asked for.
	IgnoreFilter bool `json:"ignoreFilter"`

	// LoseRequests fails the next so many transactions after they have locked
	// their inputs, and LoseReplies after they have run.
	LoseRequests int `json:"loseRequests"`
	LoseReplies  int `json:"loseReplies"`
	// Congest cancels the next so many transactions, which then only spend gas.
	Congest int `json:"congest"`
	// Forgetful rejects a transaction that has run, because its inputs are spent.
	Forgetful bool `json:"forgetful"`
}

// SetFaults replaces the endpoint's faults. The zero value clears them.
func (e *Endpoint) SetFaults(f Faults) {
	e.owner.t.Helper()
	e.owner.do("setFaults", object{"endpoint": e.index, "faults": f}, nil)
}

// Prune makes the endpoint forget all transactions and events so far.
func (e *Endpoint) Prune() {
	e.owner.t.Helper()
	e.owner.do("prune", e.index, nil)
}

// Traffic counts an endpoint's requests.
type Traffic struct {
	// Requests is by method, such as "ListEvents".
	Requests map[string]int
	// Refused were over the rate limit.
	Refused int
}

// Traffic returns the counts so far.
func (e *Endpoint) Traffic() (t Traffic) {
	e.owner.t.Helper()
	e.owner.do("traffic", e.index, &t)
	return t
}
