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
	// Both ends are in this process, and a WebSocket client keeps a 64 KiB buffer.
	const sessions, limit = 20, 200 << 10
	onBothCarriers(t, func(t *testing.T, kind Kind) {
		h := startEchoHub(t, "127.0.0.1", ServerConfig{})
		before := memoryInUse()
		for range sessions {
			h.connect(t, kind).echo(t, 9000)
		}
		each := (memoryInUse() - before) / sessions
		if kind == QUIC {
			each -= 4 << 16 // the read buffers of the client's own socket
		}
		if t.Logf("%d bytes for both ends", each); each > limit {
			t.Errorf("an idle session holds %d bytes", each)
		}
	})
}
