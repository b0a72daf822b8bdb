package units

import (
	"errors"
	"fmt"
	"strings"
)

// Unlimited is the rate that sets no limit.
const Unlimited = 0

// ParseRate reads a rate such as "20mbit", "2.5MB/s" or "unlimited" into bytes
// a second.
func ParseRate(text string) (int64, error) {
	const advice = "a rate such as 20mbit, 2.5MB/s or unlimited"
	text = strings.TrimSpace(text)
	if strings.EqualFold(text, "unlimited") {
		return Unlimited, nil
	}
	number, unit, err := split(text)
	if err != nil {
		return 0, refuse("rate", text, err, advice)
	}
	if isZero(number) {
		return 0, refuse("rate", text, errors.New("could mean no traffic or no limit"), advice)
	}
	prefix, perByte := splitRateUnit(unit)
	factor, ok := multiplier(prefix)
	if !ok {
		return 0, refuse("rate", text, errors.New("has an unknown unit"), advice)
	}
	if perByte == 0 {
		both := fmt.Sprintf("%s%sbit or %[1]s%[3]sB/s", number, strings.ToLower(prefix), capitalize(prefix))
		return 0, refuse("rate", text, errors.New("could mean bits or bytes"), both)
	}
	rate, err := scale(number, factor, perByte)
	if err == nil && rate == 0 {
		err = errors.New("is less than one byte a second")
	}
	if err != nil {
		return 0, refuse("rate", text, err, advice)
	}
	return rate, nil
}

// splitRateUnit returns a unit's prefix and how many of the unit make a byte:
// 8 for bits, 1 for bytes, 0 if it does not say. A lone b counts only where the
// letter case is plainly meant: "mbps" is bytes to tc and bits to everyone else.
func splitRateUnit(unit string) (prefix string, perByte int64) {
	shouted := strings.HasSuffix(unit, "PS")
	unit, _ = cutFold(unit, "/s", "/sec", "ps")
	if prefix, ok := cutFold(unit, "bit", "bits"); ok {
		return prefix, 8
	}
	if prefix, ok := cutFold(unit, "byte", "bytes"); ok {
		return prefix, 1
	}
	prefix, _ = cutFold(unit, "b")
	switch {
	case strings.HasSuffix(unit, "B") && !shouted:
		return prefix, 1
	case strings.HasSuffix(unit, "b") && prefix != strings.ToLower(prefix):
		return prefix, 8
	}
	return prefix, 0
}

func capitalize(prefix string) string {
	return strings.ReplaceAll(strings.ToUpper(prefix), "I", "i")
}

// FormatRate prints bytes a second as bits, to three decimals, in a form that
// [ParseRate] reads.
func FormatRate(bytesPerSec int64) string {
	if bytesPerSec == Unlimited {
		return "unlimited"
	}
	return abbreviate(float64(bytesPerSec)*8, 1000, 3, "bit", "kbit", "mbit", "gbit", "tbit", "pbit", "ebit")
}

// ParseQuota reads a size as ParseSize does, or "unlimited".
func ParseQuota(text string) (int64, error) {
	if strings.EqualFold(strings.TrimSpace(text), "unlimited") {
		return Unlimited, nil
	}
	size, err := ParseSize(text)
	if err == nil && size == 0 {
		err = refuse("quota", text, errors.New("could mean no traffic or no limit"), "a size such as 50GB, or unlimited")
	}
	return size, err
}

// ParseSize reads a size such as "256KiB", "50GB" or "1500" into bytes.
func ParseSize(text string) (int64, error) {
	const advice = "a size such as 256KiB or 50GB"
	text = strings.TrimSpace(text)
	number, unit, err := split(text)
	if err != nil {
		return 0, refuse("size", text, err, advice)
	}
	prefix, inBytes := cutFold(unit, "bytes", "byte", "b")
	factor, ok := multiplier(prefix)
	switch {
	case !ok:
		return 0, refuse("size", text, errors.New("has an unknown unit"), advice)
	case !inBytes && prefix != "":
		both := fmt.Sprintf("%s%sB or %[1]s%[2]siB", number, capitalize(prefix[:1]))
		return 0, refuse("size", text, errors.New("lacks its unit"), both)
	case strings.HasSuffix(unit, "b") && prefix != strings.ToLower(prefix):
		return 0, refuse("size", text, errors.New("could mean bits or bytes"), number+capitalize(prefix)+"B for bytes")
	}
	size, err := scale(number, factor, 1)
	if err == nil && size == 0 && !isZero(number) {
		err = errors.New("is less than one byte")
	}
	if err != nil {
		return 0, refuse("size", text, err, advice)
	}
	return size, nil
}

// FormatSize prints bytes in binary units, to one decimal, in a form that
// [ParseSize] reads.
func FormatSize[N int64 | uint64](bytes N) string {
	return abbreviate(float64(bytes), 1024, 1, "B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB")
}
