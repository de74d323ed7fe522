package codec

import (
	"bytes"
	"errors"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

// madeUp returns metadata with random roots, which is all that parts need.
func madeUp(t tester, seed string, shards, size int) *Metadata {
	m, err := NewMetadata(layoutOf(t, shards, size), keystream(seed, shards*pairSize))
	must(t, err)
	return m
}

func setOf(indexes []SliverIndex) ShardSet {
	shards := make([]ShardIndex, len(indexes))
	for i, index := range indexes {
		shards[i] = ShardIndex(index)
	}
	return NewShardSet(shards...)
}

func TestHonestSharesRebuildDespiteLiars(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		shards := rapid.OneOf(rapid.IntRange(MinShards, 120), rapid.Just(1000)).Draw(t, "shards")
		m, other := madeUp(t, "true", shards, 99), madeUp(t, "false", shards, 99)
		resized, err := NewMetadata(layoutOf(t, shards, 98), m.Bytes())
		must(t, err)
		b, seed := NewMetadataBuilder(m.ID(), shards), rapid.Uint64().Draw(t, "seed")
		honest, liars := setOf(randomSubset(seed, shards, Primary)), setOf(randomSubset(seed+1, shards, Secondary))
		for owned := range honest.Split(rapid.IntRange(shards/30+1, shards/2).Draw(t, "shards a node")) {
			lied := liars.First(owned.Len() + 1)
			liars = liars.Minus(lied)
			for _, liar := range []*Metadata{other, resized} {
				if _, err := b.Add(liar.Part(lied)); err != nil && !errors.Is(err, ErrWrongMetadata) {
					t.Fatalf("a lie gives %v", err)
				}
			}
			if got := b.Metadata(); (got == nil) != (b.Missing() > 0) || got != nil && got.ID() != m.ID() {
				t.Fatalf("metadata %v with %d shares missing", got, b.Missing())
			}
			part := m.Part(owned)
			covers, err := b.Add(part)
			must(t, err)
			stored, err := PartShards(part, shards)
			must(t, err)
			if stored != covers || len(part) > MaxPartSize(shards) || covers != owned && covers.Len() != shards {
				t.Fatalf("a part of %d bytes for %v covers %v or %v", len(part), owned, covers, stored)
			}
		}
		if got := b.Metadata(); got == nil || got.Layout() != m.Layout() || !bytes.Equal(got.Bytes(), m.Bytes()) || b.Missing() != 0 {
			t.Fatalf("no metadata; %d shares are missing", b.Missing())
		}
	})
}

func TestMissingCountsTheBestLiveGroup(t *testing.T) {
	m, liar := madeUp(t, "true", 1000, 5), madeUp(t, "false", 1000, 5)
	b := NewMetadataBuilder(m.ID(), 1000)
	for i, step := range []struct {
		part    []byte
		missing int
		refused bool
	}{
		{m.Part(ShardSet{}), 334, false},
		{m.Part(ShardRange(990, 1010)), 324, false},
		{m.Part(ShardRange(985, 995)), 319, false},
		{liar.Part(ShardRange(0, 300)), 34, false},
		{liar.Part(ShardRange(300, 400)), 319, true},
		{liar.Part(ShardRange(0, 1000)), 319, true},
		{m.Part(ShardRange(0, 334)), 0, false},
	} {
		if _, err := b.Add(step.part); errors.Is(err, ErrWrongMetadata) != step.refused || b.Missing() != step.missing {
			t.Fatalf("step %d: error %v, %d missing; want %d", i, err, b.Missing(), step.missing)
		}
	}
}

func TestPartSizes(t *testing.T) {
	m := madeUp(t, "sizes", 1000, 1<<20)
	if size := len(m.Part(NewShardSet(3, 101, 217, 333, 420, 555, 640, 777, 850, 999))); size > 4500 {
		t.Errorf("ten scattered shards take %d bytes", size)
	}
	if part := m.Part(ShardRange(0, 334)); !bytes.Equal(part[partHeader:], m.Bytes()) {
		t.Error("334 shards do not keep the whole metadata")
	}
}

func TestDamagedPartsAreRefused(t *testing.T) {
	m := madeUp(t, "damage", 31, 1000)
	for _, part := range [][]byte{m.Part(NewShardSet(2, 3, 30)), m.Part(ShardRange(0, 31))} {
		for at := range part {
			damaged := bytes.Clone(part)
			damaged[at] ^= 2
			// Nothing in a part with shares vouches for the size.
			unchecked := part[1] == kindShares && at >= 2 && at < partHeader
			for _, bad := range [][]byte{damaged, part[:at]} {
				b := NewMetadataBuilder(m.ID(), 31)
				if _, err := b.Add(bad); !errors.Is(err, ErrWrongMetadata) && (!unchecked || len(bad) < len(part)) {
					t.Fatalf("damage at %d of %d bytes gives %v", at, len(bad), err)
				}
			}
		}
	}
	if _, err := PartShards([]byte{partVersion + 1}, 31); err == nil || !strings.Contains(err.Error(), "version 2") {
		t.Errorf("a newer part gives %v", err)
	}
}

func FuzzPart(f *testing.F) {
	const shards = 22
	m := madeUp(f, "fuzz", shards, 77)
	for _, set := range []ShardSet{{}, NewShardSet(21), NewShardSet(0, 1, 9), ShardRange(0, shards)} {
		f.Add(m.Part(set))
	}
	f.Fuzz(func(t *testing.T, part []byte) {
		b := NewMetadataBuilder(m.ID(), shards)
		covers, err := b.Add(part)
		if err != nil && !errors.Is(err, ErrWrongMetadata) {
			t.Fatal(err)
		}
		if stored, _ := PartShards(part, shards); err == nil && stored != covers {
			t.Fatalf("covers %v, but PartShards gives %v", covers, stored)
		}
		for owned := range ShardRange(5, 13).Split(4) {
			_, err := b.Add(m.Part(owned))
			must(t, err)
		}
		if got := b.Metadata(); got == nil || !bytes.Equal(got.Bytes(), m.Bytes()) {
			t.Fatal("the part blocked the honest shares")
		}
	})
}
