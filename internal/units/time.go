package units

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"strings"
	"time"
)

const day = 24 * time.Hour

var (
	durationTerm = regexp.MustCompile(`^(\d+(?:\.\d+)?)\s*([a-zA-Z]*)\s*`)
	isoDate      = regexp.MustCompile(`^\d{4}-\d\d-\d\d`)
	zonelessTime = regexp.MustCompile(`^.{10}T\d\d:\d\d(:\d\d(\.\d+)?)?$`)
	localDate    = regexp.MustCompile(`^\d+[-/.]\d+[-/.]\d+`)
)

// ParseDuration reads a positive duration such as "90s", "1h30m" or "30d". A
// day is 24 hours.
func ParseDuration(text string) (time.Duration, error) {
	text = strings.TrimSpace(text)
	duration, err := sumTerms(text)
	if err != nil {
		return 0, refuse("duration", text, err, "a duration such as 90s, 15m, 12h or 30d")
	}
	return duration, nil
}

func sumTerms(text string) (time.Duration, error) {
	if err := screen(text); err != nil {
		return 0, err
	}
	var sum int64
	for text != "" {
		match := durationTerm.FindStringSubmatch(text)
		if match == nil {
			return 0, errors.New("is not a number with a unit")
		}
		unit, err := durationUnit(match[2])
		if err != nil {
			return 0, err
		}
		term, err := scale(match[1], int64(unit), 1)
		if err != nil || term > math.MaxInt64-sum {
			return 0, errTooLarge
		}
		sum, text = sum+term, text[len(match[0]):]
	}
	if sum == 0 {
		return 0, errors.New("is zero")
	}
	return time.Duration(sum), nil
}

func durationUnit(name string) (time.Duration, error) {
	if name == "M" {
		return 0, errors.New("could mean minutes or months")
	}
	switch strings.ToLower(name) {
	case "ms":
		return time.Millisecond, nil
	case "s", "sec", "secs", "second", "seconds":
		return time.Second, nil
	case "m", "min", "mins", "minute", "minutes":
		return time.Minute, nil
	case "h", "hr", "hrs", "hour", "hours":
		return time.Hour, nil
	case "d", "day", "days":
		return day, nil
	case "w", "week", "weeks":
		return 7 * day, nil
	case "mo", "month", "months", "y", "yr", "year", "years":
		return 0, errors.New("is in months or years, whose length varies")
	case "":
		return 0, errors.New("lacks its unit")
	}
	return 0, errors.New("has an unknown unit")
}

// FormatDuration prints at most two neighbouring units, rounding down: "3d4h",
// "5m", "0s".
func FormatDuration(d time.Duration) string {
	steps := []struct {
		size time.Duration
		name string
	}{{day, "d"}, {time.Hour, "h"}, {time.Minute, "m"}, {time.Second, "s"}}
	for i, step := range steps {
		if d < step.size {
			continue
		}
		text := fmt.Sprintf("%d%s", d/step.size, step.name)
		if rest := d % step.size; i+1 < len(steps) && rest >= steps[i+1].size {
			text += fmt.Sprintf("%d%s", rest/steps[i+1].size, steps[i+1].name)
		}
		return text
	}
	return "0s"
}

// ParseExpiry reads a duration from now (rounded up to a whole second), a date
// (its start in UTC), an RFC 3339 instant, or "never", which is the zero time.
// Whether the past is acceptable is for the caller to say.
func ParseExpiry(text string, now time.Time) (time.Time, error) {
	text = strings.TrimSpace(text)
	instant, err := readExpiry(text, now)
	if err != nil {
		return time.Time{}, refuse("expiry", text, err, "30d, 2027-01-31, 2027-01-31T18:00:00Z or never")
	}
	return instant.UTC(), nil
}

func readExpiry(text string, now time.Time) (time.Time, error) {
	switch {
	case strings.EqualFold(text, "never"):
		return time.Time{}, nil
	case isoDate.MatchString(text):
		return readInstant(text)
	case localDate.MatchString(text):
		return time.Time{}, errors.New("is not in the form year-month-day")
	}
	duration, err := sumTerms(text)
	if err != nil {
		return time.Time{}, err
	}
	return now.Add(duration).Add(time.Second - 1).Truncate(time.Second), nil
}

func readInstant(text string) (time.Time, error) {
	// RFC 3339 allows lower case, and a space for the T.
	text = strings.Replace(strings.ToUpper(text), " ", "T", 1)
	if zonelessTime.MatchString(text) {
		return time.Time{}, errors.New("has no time zone")
	}
	for _, layout := range []string{time.DateOnly, time.RFC3339, "2006-01-02T15:04Z07:00"} {
		instant, err := time.Parse(layout, text)
		if err != nil {
			continue
		}
		// The first day of year 1 is the zero time, which would read as never.
		if year := instant.UTC().Year(); year < 1970 || year > 9999 {
			return time.Time{}, errors.New("is outside the years 1970 to 9999")
		}
		return instant, nil
	}
	return time.Time{}, errors.New("is not a real date or time")
}

// FormatExpiry prints an instant in UTC, or "never" for the zero time, in a
// form that [ParseExpiry] reads.
func FormatExpiry(instant time.Time) string {
	if instant.IsZero() {
		return "never"
	}
	return instant.UTC().Format(time.RFC3339Nano)
}
