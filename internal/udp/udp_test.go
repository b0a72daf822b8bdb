package udp

import (
	"bytes"
	"errors"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"testing"
	"time"
)

func listen(t *testing.T, address string) *Conn {
	t.Helper()
	c, err := Listen(address, nil)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { c.Close() })
	_ = c.SetReadDeadline(time.Now().Add(30 * time.Second))
	return c
}

func onBothPaths(t *testing.T, test func(*testing.T)) {
	for name, value := range map[string]string{"offload": "", "plain": "1"} {
		t.Run(name, func(t *testing.T) {
			t.Setenv("HUB_NO_OFFLOAD", value)
			test(t)
		})
	}
}

func pathTo(host string, c *Conn) Path {
	return Path{Remote: netip.AddrPortFrom(netip.MustParseAddr(host), c.LocalAddr().Port())}
}

// carry checks that datagrams arrive whole and in order, and returns their path.
func carry(t *testing.T, from, to *Conn, path Path, sizes ...int) (seen Path) {
	t.Helper()
	var want [][]byte
	for i, size := range sizes {
		want = append(want, bytes.Repeat([]byte{byte(i)}, size))
	}
	if err := from.Write(want, path); err != nil {
		t.Fatal(err)
	}
	for len(want) > 0 {
		got, err := to.Read()
		if err != nil {
			t.Fatal(err)
		}
		for _, d := range got {
			if !bytes.Equal(d.Data, want[0]) {
				t.Fatalf("datagram %d differs", len(sizes)-len(want))
			}
			want, seen = want[1:], d.Path
		}
	}
	return seen
}

func TestBatchesKeepTheirBoundariesInBothFamilies(t *testing.T) {
	sizes := append(slices.Repeat([]int{100}, 140), 30, 1400, 1400, 0, 9000, 1, 2)
	onBothPaths(t, func(t *testing.T) {
		server := listen(t, ":0")
		for _, host := range []string{"127.0.0.1", "::1", "127.0.0.1"} {
			client := listen(t, net.JoinHostPort(host, "0"))
			back := carry(t, client, server, pathTo(host, server), sizes...)
			if back.Remote != client.LocalAddr() {
				t.Fatalf("came from %v, want %v", back.Remote, client.LocalAddr())
			}
			carry(t, server, client, back, slices.Repeat([]int{1400}, 60)...)
		}
		server.Close()
		if _, err := server.Read(); !errors.Is(err, net.ErrClosed) {
			t.Fatalf("read after close: %v", err)
		}
	})
}

func TestReplyLeavesFromTheAddressThatThePeerUsed(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux reports the local address")
	}
	t.Setenv("HUB_NO_OFFLOAD", "")
	server, client := listen(t, ":0"), listen(t, "127.0.0.1:0")
	to := pathTo("127.0.0.9", server)
	back := carry(t, client, server, to, 50, 50)
	if got := carry(t, server, client, back, 50, 50); got.Remote != to.Remote {
		t.Fatalf("reply came from %v, want %v", got.Remote, to.Remote)
	}
	back.Local = netip.MustParseAddr("192.0.2.77") // not an address of this host
	carry(t, server, client, back, 50, 50)
}

func TestNoAllocations(t *testing.T) {
	onBothPaths(t, func(t *testing.T) {
		server, client := listen(t, ":0"), listen(t, "127.0.0.1:0")
		data, to := make([]byte, 3500), pathTo("127.0.0.1", server)
		allocations := testing.AllocsPerRun(200, func() {
			if err := client.WriteSegments(data, 1000, to); err != nil {
				t.Fatal(err)
			}
			for n := 0; n < 4; {
				got, err := server.Read()
				if err != nil {
					t.Fatal(err)
				}
				n += len(got)
			}
		})
		if allocations != 0 {
			t.Fatalf("%v allocations a batch", allocations)
		}
	})
}
