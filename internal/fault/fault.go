// Package fault makes errors that match a kind without repeating its text.
package fault

import "fmt"

type fault struct {
	kind    error
	message string
}

func (f *fault) Error() string { return f.message }
func (f *fault) Unwrap() error { return f.kind }

// New returns an error that matches kind, and says only what format does.
func New(kind error, format string, args ...any) error {
	return &fault{kind, fmt.Sprintf(format, args...)}
}
