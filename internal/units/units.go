// Package units reads and prints the quantities that people type. Call
// [ParseRate], [ParseSize], [ParseDuration] or [ParseExpiry]. What could be
// read in two ways is refused, with both spellings.
package units

import (
	"errors"
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"
)

// maxText bounds the arithmetic, and what an error repeats.
const maxText = 64

var (
	quantity   = regexp.MustCompile(`^(\d+(?:\.\d+)?|\.\d+)\s*([a-zA-Z/]*)$`)
	notANumber = regexp.MustCompile(`^(?i:\+?(nan|inf))`)

	errTooLarge = errors.New("is too large")
)

// refuse words every error of the package: what was given, why not, what to write.
func refuse(kind, text string, reason error, advice string) error {
	if len(text) > maxText {
		text = strings.ToValidUTF8(text[:maxText], "") + "..."
	}
	return fmt.Errorf("%s %q %w; write %s", kind, text, reason, advice)
}

// screen names the mistakes that all quantities share.
func screen(text string) error {
	switch {
	case text == "":
		return errors.New("is empty")
	case len(text) > maxText:
		return errors.New("is too long")
	case strings.HasPrefix(text, "-"):
		return errors.New("is negative")
	case notANumber.MatchString(text):
		return errors.New("is not a number")
	case strings.Contains(text, ","):
		return errors.New("has a comma, which could mark decimals or thousands")
	}
	return nil
}

// split parts a quantity into its decimal number and its unit.
func split(text string) (number, unit string, err error) {
	if err := screen(text); err != nil {
		return "", "", err
	}
	match := quantity.FindStringSubmatch(text)
	if match == nil {
		return "", "", errors.New("is not a number with a unit")
	}
	return match[1], match[2], nil
}

// scale returns number*times/per, rounded down, without the errors of floating point.
func scale(number string, times, per int64) (int64, error) {
	value, ok := new(big.Rat).SetString(number)
	if !ok {
		return 0, errors.New("is not a number")
	}
	value.Mul(value, big.NewRat(times, per))
	whole := new(big.Int).Quo(value.Num(), value.Denom())
	if !whole.IsInt64() {
		return 0, errTooLarge
	}
	return whole.Int64(), nil
}

func isZero(number string) bool { return strings.Trim(number, "0.") == "" }

// multiplier returns the factor of a prefix such as "k" or "Mi".
func multiplier(prefix string) (factor int64, ok bool) {
	if prefix == "" {
		return 1, true
	}
	letter, binary := strings.CutSuffix(strings.ToLower(prefix), "i")
	power := strings.Index("kmgtpe", letter)
	if len(letter) != 1 || power < 0 {
		return 0, false
	}
	base := int64(1000)
	if binary {
		base = 1024
	}
	factor = base
	for range power {
		factor *= base
	}
	return factor, true
}

// cutFold removes the first of the lower-case suffixes that text has, in any case.
func cutFold(text string, suffixes ...string) (rest string, found bool) {
	for _, suffix := range suffixes {
		if strings.HasSuffix(strings.ToLower(text), suffix) {
			return text[:len(text)-len(suffix)], true
		}
	}
	return text, false
}

// abbreviate prints value in the largest unit that leaves a whole part.
func abbreviate(value, base float64, decimals int, names ...string) string {
	for value >= base && len(names) > 1 {
		value, names = value/base, names[1:]
	}
	number := strconv.FormatFloat(value, 'f', decimals, 64)
	return strings.TrimSuffix(strings.TrimRight(number, "0"), ".") + names[0]
}
