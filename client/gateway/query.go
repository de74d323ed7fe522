package gateway

import (
	"cmp"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
)

// query reads a request's parameters, and records the first error in them.
type query struct {
	values url.Values
	known  []string
	err    error
}

// newReadQuery is for a route that only reads, and so ignores what it does not know: sites add their own parameters
// to links. The route checks err, and does not call finish.
func newReadQuery(r *http.Request) *query { return &query{values: r.URL.Query()} }

func newQuery(r *http.Request) *query {
	values, err := url.ParseQuery(r.URL.RawQuery)
	q := &query{values: values}
	if err != nil {
		q.reject("the query is malformed: %v", err)
	}
	return q
}

func (q *query) reject(format string, args ...any) {
	q.err = cmp.Or[error](q.err, refuse(http.StatusBadRequest, format, args...))
}

func (q *query) text(name string) (value string, given bool) {
	q.known = append(q.known, name)
	if len(q.values[name]) > 1 {
		q.reject("the parameter %s is given twice", name)
	}
	return q.values.Get(name), q.values.Has(name)
}

func (q *query) oneOf(name string, choices ...string) string {
	value, given := q.text(name)
	if given && !slices.ContainsFunc(choices, func(choice string) bool { return strings.EqualFold(choice, value) }) {
		q.reject("%s must be %s, not %.40q", name, strings.Join(choices, " or "), value)
	}
	return strings.ToLower(value)
}

func (q *query) flag(name string) bool { return q.oneOf(name, "true", "false") == "true" }

func (q *query) number(name string, bits int) (n uint64, given bool) {
	value, given := q.text(name)
	n, err := strconv.ParseUint(value, 10, bits)
	if given && err != nil {
		q.reject("%s must be a whole number below 2^%d, not %.40q", name, bits, value)
	}
	return n, given
}

// finish returns that error. A parameter that the route has not read counts as one.
func (q *query) finish() error {
	for _, name := range slices.Sorted(maps.Keys(q.values)) {
		if !slices.Contains(q.known, name) {
			q.reject("unknown parameter %.40q; this route takes %s", name, strings.Join(q.known, ", "))
		}
	}
	return q.err
}
