// Package units reads and prints sizes, rates and durations as people write them. Start with ParseSize.
package units

import (
	"errors"
	"fmt"
	"math"
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"time"
)

var sizeForm = regexp.MustCompile(`^(\d+(?:\.\d+)?|\.\d+)[\s\p{Zs}]*(?i:([kmgtp])(i?))?([bB]?)$`)

// ParseSize reads a number of bytes. kB to PB count in thousands, and KiB to PiB
// in 1024s. The B may be left out.
func ParseSize(s string) (int64, error) {
	parts := sizeForm.FindStringSubmatch(strings.TrimSpace(s))
	if parts == nil {
		if strings.Contains(s, ",") {
			return 0, errors.New("a comma in a size is ambiguous; write it like 1500GB or 1.5 TB")
		}
		return 0, errors.New("expected a size such as 500GB, 1.5 TiB or a number of bytes")
	}
	value, _ := new(big.Rat).SetString(parts[1]) // the form admits only decimals
	if parts[2] == "" && !value.IsInt() {
		return 0, errors.New("a fraction needs a unit, as in 1.5 TiB")
	}
	base := big.NewRat(1000, 1)
	if parts[3] != "" {
		base = big.NewRat(1024, 1)
	}
	if parts[2] != "" {
		for range strings.Index("kmgtp", strings.ToLower(parts[2])) + 1 {
			value.Mul(value, base)
		}
	}
	bytes := new(big.Int).Quo(value.Num(), value.Denom())
	if !bytes.IsInt64() {
		return 0, errors.New("the size is too large")
	}
	return bytes.Int64(), nil
}

// FormatSize prints bytes to about three digits, in binary units.
func FormatSize[T int64 | uint64](bytes T) string {
	if bytes < 1024 {
		return fmt.Sprintf("%d B", bytes)
	}
	value, unit := float64(bytes)/1024, 0
	for ; value >= 1023.5; unit++ {
		value /= 1024
	}
	decimals := max(2-int(math.Log10(max(value, 1))), 0)
	scale := math.Pow10(decimals)
	return fmt.Sprintf("%g %ciB", math.Round(value*scale)/scale, "KMGTPE"[unit])
}

// Size is a flag that holds bytes.
type Size int64

// Set implements pflag.Value.
func (s *Size) Set(text string) error {
	bytes, err := ParseSize(text)
	*s = Size(bytes)
	return err
}

func (s *Size) String() string {
	if *s == 0 {
		return "0"
	}
	return FormatSize(int64(*s))
}

// Type implements pflag.Value.
func (*Size) Type() string { return "SIZE" }

// Rate is a flag that holds bytes a second. "off" is zero.
type Rate int64

var inBits = regexp.MustCompile(`(?i:bits?|bps)$|[kKMG]b$`)

// Set implements pflag.Value.
func (r *Rate) Set(text string) error {
	text = strings.TrimSuffix(strings.TrimSpace(text), "/s")
	if text == "off" {
		text = "0"
	}
	if inBits.MatchString(text) {
		return errors.New("rates are in bytes a second, as in 5MB/s; divide bits by 8")
	}
	return (*Size)(r).Set(text)
}

func (r *Rate) String() string {
	if *r == 0 {
		return "0"
	}
	return FormatSize(int64(*r)) + "/s"
}

// Type implements pflag.Value.
func (*Rate) Type() string { return "RATE" }

const day = 24 * time.Hour

var daysForm = regexp.MustCompile(`^(\d{1,5})(d|days?|w|weeks?)(\d.*)?$`)

// longUnits are the spellings that Walrus's CLI takes too, each before any that it begins with.
var longUnits = strings.NewReplacer("hours", "h", "hour", "h", "minutes", "m", "minute", "m", "min", "m", "seconds", "s", "second", "s", "sec", "s")

// Duration is a flag that takes days and weeks beside Go's units.
type Duration time.Duration

// Set implements pflag.Value.
func (d *Duration) Set(text string) error {
	text = longUnits.Replace(strings.Join(strings.Fields(text), ""))
	days := 0
	if parts := daysForm.FindStringSubmatch(text); parts != nil {
		days, _ = strconv.Atoi(parts[1]) // five digits at most
		if parts[2][0] == 'w' {
			days *= 7
		}
		text = "0s" + parts[3]
	}
	rest, err := time.ParseDuration(text)
	if err != nil || rest < 0 || rest == 0 && days == 0 || int64(days) > int64((math.MaxInt64-rest)/day) {
		return errors.New("expected a duration such as 90s, 24h or 14d")
	}
	*d = Duration(time.Duration(days)*day + rest)
	return nil
}

func (d *Duration) String() string { return FormatDuration(time.Duration(*d)) }

// Type implements pflag.Value.
func (*Duration) Type() string { return "DURATION" }

// FormatDuration prints the two largest units of d, in a form that Duration reads.
func FormatDuration(d time.Duration) string {
	steps := []time.Duration{day, time.Hour, time.Minute, time.Second}
	for i, step := range steps[:3] {
		if rounded := d.Round(steps[i+1]); d >= step && (step != day || d >= 2*day) {
			text := fmt.Sprintf("%d%c", rounded/step, "dhms"[i])
			if rest := rounded % step / steps[i+1]; rest > 0 {
				text += fmt.Sprintf("%d%c", rest, "dhms"[i+1])
			}
			return text
		}
	}
	if d >= 10*time.Second {
		return d.Round(time.Second).String()
	}
	return d.Round(time.Millisecond).String()
}

// Count prints a number with its noun, which takes an s in the plural.
func Count[T int | int64 | uint32](n T, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}

// FormatCoins writes MIST as SUI, or FROST as WAL, exactly.
func FormatCoins(n uint64, symbol string) string {
	const coin = 1_000_000_000
	return strings.TrimSuffix(strings.TrimRight(fmt.Sprintf("%d.%09d", n/coin, n%coin), "0"), ".") + " " + symbol
}
