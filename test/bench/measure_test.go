//go:build linux

package bench

import (
	"encoding/json"
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"smartvpn/test/lab"
)

// received is what iperf3's receiving end counted.
type received struct {
	Seconds float64 `json:"seconds"`
	Bytes   float64 `json:"bytes"`
}

func (r received) gigabits() float64 { return r.Bytes * 8 / r.Seconds / 1e9 }

// startIperf starts a transfer from one host to a fresh server on another, and
// returns a function that waits for its result.
func startIperf(b *testing.B, from, to *lab.Host, address string, args ...string) func() received {
	server := to.Start(b, "iperf3", "--server", "--forceflush")
	server.WaitFor(b, "listening")
	client := from.Start(b, append([]string{"iperf3", "--client", address, "--json", "--time", strconv.Itoa(*seconds)}, args...)...)
	return func() received {
		defer server.Kill()
		var report struct {
			Error string
			End   struct {
				Received received `json:"sum_received"`
			}
		}
		must(b, json.Unmarshal([]byte(client.Wait(b).Stdout), &report))
		if report.Error != "" || report.End.Received.Bytes == 0 {
			b.Fatalf("iperf3 %v moved nothing: %s", args, report.Error)
		}
		return report.End.Received
	}
}

func (t *tunnel) iperf(b *testing.B, args ...string) received {
	return startIperf(b, t.a, t.server, t.target, args...)()
}

var pingTime = regexp.MustCompile(`time=([0-9.]+) ms`)

// ping returns the median round trip in milliseconds of 100 pings in about a second.
func ping(b *testing.B, from *lab.Host, address string) float64 {
	var times []float64
	for _, match := range pingTime.FindAllStringSubmatch(from.Run(b, "ping", "-n", "-c", "100", "-i", "0.01", address), -1) {
		ms, err := strconv.ParseFloat(match[1], 64)
		must(b, err)
		times = append(times, ms)
	}
	return median(times)
}

// cpuSeconds adds up the user and system time of the processes.
func cpuSeconds(b *testing.B, processes ...*lab.Process) (total float64) {
	const userTime, systemTime, ticksPerSecond = 11, 12, 100
	for _, process := range processes {
		stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", process.PID()))
		must(b, err)
		_, afterName, _ := strings.Cut(string(stat), ") ")
		for _, field := range []int{userTime, systemTime} {
			ticks, err := strconv.ParseFloat(strings.Fields(afterName)[field], 64)
			must(b, err)
			total += ticks / ticksPerSecond
		}
	}
	return total
}

// residentMB returns a process's resident memory in millions of bytes.
func residentMB(b *testing.B, process *lab.Process) float64 {
	statm, err := os.ReadFile(fmt.Sprintf("/proc/%d/statm", process.PID()))
	must(b, err)
	pages, err := strconv.ParseFloat(strings.Fields(string(statm))[1], 64)
	must(b, err)
	return pages * float64(os.Getpagesize()) / 1e6
}
