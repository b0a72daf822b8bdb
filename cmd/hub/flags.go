package main

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
)

// flagSet declares flags together with where their values go. Only the flags
// that were given are applied, so that the rest stay as a file or the store has them.
type flagSet struct {
	cmd     *cobra.Command
	setters []func() error
}

func newFlagSet(cmd *cobra.Command) *flagSet {
	cmd.Flags().SortFlags = false
	return &flagSet{cmd: cmd}
}

// apply hands each given flag to its setter, and stops at the first bad value.
func (f *flagSet) apply() error {
	for _, set := range f.setters {
		if err := set(); err != nil {
			return err
		}
	}
	return nil
}

func (f *flagSet) whenGiven(name string, set func() error) {
	f.setters = append(f.setters, func() error {
		if !f.cmd.Flags().Changed(name) {
			return nil
		}
		if err := set(); err != nil {
			return fmt.Errorf("--%s: %w", name, err)
		}
		return nil
	})
}

func (f *flagSet) parsed(name, usage string, set func(string) error) {
	text := f.cmd.Flags().String(name, "", usage)
	f.whenGiven(name, func() error { return set(*text) })
}

func (f *flagSet) text(name, usage string, set func(string)) {
	f.parsed(name, usage, func(text string) error { set(text); return nil })
}

func (f *flagSet) toggle(name, usage string, set func(bool)) {
	on := f.cmd.Flags().Bool(name, false, usage)
	f.whenGiven(name, func() error { set(*on); return nil })
}

// list declares a flag that repeats or takes commas. "" gives an empty list that is not nil.
func (f *flagSet) list(name, usage string, set func([]string) error) {
	values := f.cmd.Flags().StringArray(name, nil, usage)
	f.whenGiven(name, func() error {
		items, err := splitLists(*values)
		if err != nil {
			return err
		}
		return set(items)
	})
}

func splitLists(values []string) ([]string, error) {
	items := []string{}
	for _, value := range values {
		before := len(items)
		for item := range strings.SplitSeq(value, ",") {
			if item = strings.TrimSpace(item); item != "" {
				items = append(items, item)
			}
		}
		// "$A,$B" with neither set must not clear an allow list.
		if value != "" && len(items) == before {
			return nil, fmt.Errorf(`%q lists nothing; to clear the list, give ""`, value)
		}
	}
	return items, nil
}

// into returns a setter that parses a value into an optional setting.
func into[T any](target **T, parse func(string) (T, error)) func(string) error {
	return func(text string) error {
		value, err := parse(text)
		*target = &value
		return err
	}
}

// parseInt reads decimal only, where the flag package would take 010 for eight.
func parseInt(text string) (int, error) {
	n, err := strconv.Atoi(strings.TrimSpace(text))
	if errors.Is(err, strconv.ErrRange) {
		return 0, fmt.Errorf("%q is too large", text)
	} else if err != nil {
		return 0, fmt.Errorf("%q is not a whole number", text)
	}
	return n, nil
}

// offer completes a flag with fixed words.
func offer(cmd *cobra.Command, flag string, words ...string) {
	_ = cmd.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(words, cobra.ShellCompDirectiveNoFileComp))
}
