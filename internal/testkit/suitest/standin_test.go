//go:build interop

package suitest

import (
	"reflect"
	"slices"
	"testing"
)

func TestApportionmentIsThatOfTheContracts(t *testing.T) {
	p := startProcess(t)
	p.do("start", object{"seed": "", "shards": 10, "version": 1, "epochDuration": 1, "firstEpochIn": 1, "maxEpochsAhead": 1}, nil)
	// These figures are those of the contracts' own tests.
	for _, c := range []struct {
		stakes []int
		shards int
		want   []int
	}{
		{[]int{25000, 25000, 25000, 25000}, 778, []int{195, 195, 194, 194}},
		{[]int{50000, 30000, 15000, 5000}, 777, []int{389, 234, 116, 38}},
		{[]int{780000, 650000, 520000, 390000, 260000}, 18, []int{6, 5, 4, 2, 1}},
		{[]int{600, 100, 200, 100}, 1000, []int{500, 125, 250, 125}},
		{append(slices.Repeat([]int{20}, 20), 200), 1000, append(slices.Repeat([]int{45}, 20), 100)},
	} {
		var got []int
		if p.do("shardCounts", object{"stakes": c.stakes, "shards": c.shards}, &got); !slices.Equal(got, c.want) {
			t.Errorf("%v over %d shards: got %v, want %v", c.stakes, c.shards, got, c.want)
		}
	}

	type member struct {
		Key    string `json:"key"`
		Shards []int  `json:"value"`
	}
	var got []member
	p.do("reassign", object{
		"old":     []member{{"A", []int{0, 1, 2, 3}}, {"B", []int{4, 5, 6}}, {"C", []int{7, 8, 9}}},
		"targets": []object{{"key": "A", "count": 2}, {"key": "B", "count": 5}, {"key": "D", "count": 3}},
	}, &got)
	if want := []member{{"A", []int{0, 1}}, {"B", []int{4, 5, 6, 2, 3}}, {"D", []int{9, 8, 7}}}; !reflect.DeepEqual(got, want) {
		t.Errorf("reassigned: got %v, want %v", got, want)
	}
}
