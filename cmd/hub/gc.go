package main

import (
	"os"
	"runtime"
)

// gcFloor is the least garbage between two collections. quic-go allocates for
// every packet, and on a small heap the collector would run hundreds of times a second.
const gcFloor = 24 << 20

// spaceOutCollections lasts until the returned function is called. The memory
// that it holds is never touched, so it counts for the collector only. An
// operator's own settings win.
func spaceOutCollections() (stop func()) {
	if os.Getenv("GOGC") != "" || os.Getenv("GOMEMLIMIT") != "" {
		return func() {}
	}
	ballast := make([]byte, gcFloor)
	return func() { runtime.KeepAlive(ballast) }
}
