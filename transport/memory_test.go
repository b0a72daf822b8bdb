package transport

import (
	"runtime"
	"testing"
)

func memoryInUse() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC() // the second empties the pools
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func TestIdleSessionsHoldNoBuffers(t *testing.T) {
	// Both ends are in this process, and a client keeps one 64 KiB buffer.
	t.Setenv("HUB_NO_OFFLOAD", "1") // or its UDP socket would keep a varying number
	const sessions, limit = 20, 200 << 10
	onBothCarriers(t, func(t *testing.T, kind Kind) {
		h := startEchoHub(t, "127.0.0.1", ServerConfig{})
		before := memoryInUse()
		for range sessions {
			h.connect(t, kind).echo(t, 9000)
		}
		each := (memoryInUse() - before) / sessions
		if t.Logf("%d bytes for both ends", each); each > limit {
			t.Errorf("an idle session holds %d bytes", each)
		}
	})
}
