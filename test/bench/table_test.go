//go:build linux

package bench

import (
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func median(samples []float64) float64 {
	sorted := slices.Sorted(slices.Values(samples))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

// printTable writes Markdown that also reads well on a terminal. The first row is the heading.
func printTable(rows [][]string) {
	widths := make([]int, len(rows[0]))
	rule := make([]string, len(widths))
	for _, row := range rows {
		for i, cell := range row {
			widths[i] = max(widths[i], len([]rune(cell)))
			rule[i] = strings.Repeat("-", widths[i])
		}
	}
	fmt.Println()
	for _, row := range slices.Insert(slices.Clone(rows), 1, rule) {
		for i, cell := range row {
			fmt.Printf("| %-*s ", widths[i], cell)
		}
		fmt.Println("|")
	}
}

func printHardware(b *testing.B) {
	info, err := os.ReadFile("/proc/cpuinfo")
	must(b, err)
	_, model, _ := strings.Cut(string(info), "model name")
	model, _, _ = strings.Cut(model, "\n")
	var system unix.Utsname
	must(b, unix.Uname(&system))
	fmt.Printf("\n%d cores of %s, Linux %s, %s\n", runtime.NumCPU(), strings.Trim(model, "\t: "),
		unix.ByteSliceToString(system.Release[:]), runtime.Version())
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
