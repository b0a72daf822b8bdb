package sheet

import (
	"fmt"
	"regexp"
	"strings"
)

var (
	scientific  = regexp.MustCompile(`^\d([.,]\d+)?[eE][+-]\d+$`)
	eitherWay   = regexp.MustCompile(`^[1-9]\d{0,2}[.,]\d{3}$`)
	wholeNumber = regexp.MustCompile(`^(\d+|[1-9]\d{0,2}(?:(?:,\d{3})+|(?:\.\d{3})+|(?:[ '’]\d{3})+))(?:[.,]0{1,2})?$`)
	notDigit    = regexp.MustCompile(`\D`)
)

// Unrounded refuses a number that a spreadsheet has shortened, as 2.5E+06.
func Unrounded(text string) error {
	if scientific.MatchString(text) {
		return fmt.Errorf("%.80q may have been rounded by a spreadsheet; format the column as text and write all the digits", text)
	}
	return nil
}

// Number returns the bare digits of a whole number however it is grouped, and
// refuses one that could be misread. Other text, such as 50GB, comes back as it is.
func Number(text string) (digits string, plain bool, err error) {
	if eitherWay.MatchString(text) {
		return "", false, fmt.Errorf("%q could be a fraction or thousands; write it without a separator, as %s", text, notDigit.ReplaceAllString(text, ""))
	}
	if match := wholeNumber.FindStringSubmatch(text); match != nil {
		return notDigit.ReplaceAllString(match[1], ""), true, nil
	}
	return text, false, Unrounded(text)
}

// Bool reads true or false, yes or no, and 1 or 0.
func Bool(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "true", "t", "yes", "y", "1":
		return true, nil
	case "false", "f", "no", "n", "0":
		return false, nil
	}
	return false, fmt.Errorf("%.80q is not true or false; write one of those", text)
}

// List splits a cell at commas, semicolons and white space.
func List(text string) ([]string, error) {
	items := strings.FieldsFunc(text, func(r rune) bool { return r == ',' || r == ';' || isBlank(r) })
	if len(items) == 0 {
		// An empty allow list would allow everything.
		return nil, fmt.Errorf("%.80q lists nothing; fill the cell or empty it", text)
	}
	return items, nil
}
