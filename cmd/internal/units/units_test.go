package units

import (
	"math"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func TestParseSize(t *testing.T) {
	for text, want := range map[string]int64{
		"0": 0, "12 B": 12, "500GB": 500e9, "500gb": 500e9, "2T": 2e12, "1.5 TiB": 3 << 39, "1.5\u00a0Ki": 1536, " .5kB ": 500, "010": 10,
	} {
		if got, err := ParseSize(text); got != want || err != nil {
			t.Errorf("%q gave %d and %v, want %d", text, got, err, want)
		}
	}
	for _, text := range []string{"", "GB", "-1", "1,5 TB", "1.5", "1e9", "5 Gbit", "9000PiB"} {
		if got, err := ParseSize(text); err == nil {
			t.Errorf("%q gave %d", text, got)
		}
	}
}

func TestRatesAreInBytes(t *testing.T) {
	for text, want := range map[string]Rate{"5MB/s": 5e6, "1 MiB": 1 << 20, "off": 0, "20Mb/s": -1, "20 Mbps": -1, "20mbit": -1} {
		var got Rate
		if got.Set(text) != nil {
			got = -1
		}
		if got != want {
			t.Errorf("%q gave %d, want %d", text, got, want)
		}
	}
}

func TestDurations(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"90s": 90 * time.Second, "14d": 14 * day, "2 weeks": 14 * day, "1d12h": 36 * time.Hour, "0s": 0, "-1h": 0, "24": 0, "99999w": 0,
	} {
		var got Duration
		if err := got.Set(text); time.Duration(got) != want || (err != nil) != (want == 0) {
			t.Errorf("%q gave %v and %v, want %v", text, time.Duration(got), err, want)
		}
	}
}

func TestWhatIsPrintedReadsBack(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		size := rapid.Int64Range(1, 1<<59).Draw(t, "size")
		if got, err := ParseSize(FormatSize(size)); err != nil || math.Abs(float64(got)/float64(size)-1) > 0.006 {
			t.Errorf("%s gave %d and %v", FormatSize(size), got, err)
		}
		d := time.Duration(rapid.Int64Range(int64(time.Second), int64(30000*day)).Draw(t, "duration"))
		var got Duration
		if err := got.Set(FormatDuration(d)); err != nil || math.Abs(float64(got)/float64(d)-1) > 0.05 {
			t.Errorf("%s gave %v and %v", FormatDuration(d), time.Duration(got), err)
		}
	})
}

func FuzzParse(f *testing.F) {
	f.Add("1.5 TiB")
	f.Add("99999d2562047h")
	f.Fuzz(func(t *testing.T, text string) {
		var d Duration
		if size, _ := ParseSize(text); size < 0 || d.Set(text) == nil && d <= 0 {
			t.Errorf("%q gave %d bytes and %d ns", text, size, d)
		}
	})
}
