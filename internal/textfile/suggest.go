package textfile

import (
	"strconv"
	"strings"
)

// longestName is more than any field's name has, and less than any key.
const longestName = 40

// Quote quotes a word from a user's file for an error message. A long one is
// withheld, since it may be a secret that slipped out of its place.
func Quote(word string) string {
	if len(word) > longestName {
		return "(" + strconv.Itoa(len(word)) + " characters, not shown)"
	}
	return strconv.Quote(word)
}

// Suggest returns the end of an error about an unknown name: the nearest known
// name, or all of them if none is near.
func Suggest(name string, known []string) string {
	name = strings.ToLower(name[:min(len(name), longestName)])
	nearest, least := "", 2+len(name)/4
	for _, candidate := range known {
		lower := strings.ToLower(candidate)
		d := editDistance(name, lower)
		if len(name) >= 3 && strings.Contains(lower, name) {
			d = min(d, 1+len(name)/4)
		}
		if d < least {
			nearest, least = candidate, d
		}
	}
	if nearest == "" {
		return "; the known ones are " + strings.Join(known, ", ")
	}
	return "; did you mean " + strconv.Quote(nearest) + "?"
}

func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
