//go:build linux

package lab_test

import (
	"errors"
	"io"
	"net"
	"os"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"smartvpn/test/lab"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestHostsMeetOnlyOnTheirNetwork(t *testing.T) {
	t.Parallel()
	a, b, network := lab.NewHost(t, "a"), lab.NewHost(t, "b"), lab.NewNetwork(t)
	b.Listen(t, "tcp", ":80")
	if _, err := a.DialContext(t.Context(), "tcp", "192.0.2.2:80"); err == nil {
		t.Fatal("connected before the hosts were wired")
	}
	network.Attach(t, a, "eth0", "192.0.2.1/24", "2001:db8::1/64")
	network.Attach(t, b, "eth0", "192.0.2.2/24", "2001:db8::2/64")
	for _, address := range []string{"192.0.2.2:80", "[2001:db8::2]:80"} {
		conn, err := a.DialContext(t.Context(), "tcp", address)
		if err != nil {
			t.Fatal(err)
		}
		conn.Close()
	}
	if routes := a.Run(t, "ip", "route", "show", "default"); routes != "" {
		t.Errorf("a host has a way out: %s", routes)
	}
}

func TestSystemFilesArePrivate(t *testing.T) {
	t.Parallel()
	a, b := lab.NewHost(t, "a"), lab.NewHost(t, "b")
	for _, path := range []string{"/etc/lab-mark", "/run/lab-mark", "/var/lib/lab-mark"} {
		a.WriteFile(t, path, "mark")
		if got := a.Run(t, "cat", path); got != "mark" {
			t.Errorf("%s reads %q on its own host", path, got)
		}
		if _, err := os.Stat(path); err == nil || b.Try(t, "cat", path).Code == 0 {
			t.Fatalf("%s is visible outside its host", path)
		}
	}
	a.Run(t, "mv", "/etc/lab-mark", "/etc/resolv.conf")
	if a.ReadFile(t, "/etc/resolv.conf") != "mark" || b.ReadFile(t, "/etc/resolv.conf") == "mark" {
		t.Error("resolv.conf was not replaced on exactly one host")
	}
}

func TestDaemonsEndWithTheirHost(t *testing.T) {
	t.Parallel()
	var fifo *os.File
	t.Run("host", func(t *testing.T) {
		host := lab.NewHost(t, "a")
		host.Run(t, "mkfifo", "fifo")
		host.Run(t, "sh", "-c", "exec 3<>fifo; setsid sleep 600 >/dev/null 2>&1 &")
		var err error
		if fifo, err = os.Open(host.Dir + "/fifo"); err != nil {
			t.Fatal(err)
		}
	})
	if fifo == nil {
		t.SkipNow()
	}
	defer fifo.Close()
	// The read ends only once the daemon, the last writer, is gone.
	if _, err := fifo.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Errorf("read: %v, want EOF", err)
	}
}

func TestProcessAsAnotherUser(t *testing.T) {
	t.Parallel()
	host := lab.NewHost(t, "a").As("nobody")
	process := host.Start(t, "sh", "-c", "trap 'exit 7' TERM; touch mine && id -un; while :; do sleep 0.05; done")
	process.WaitFor(t, "nobody")
	if result := process.Stop(t); result.Code != 7 {
		t.Errorf("got %+v, want exit status 7", result)
	}
}

func TestIsolate(t *testing.T) {
	t.Parallel()
	if !lab.Isolate(t) {
		return
	}
	if devices, err := net.Interfaces(); err != nil || strings.HasPrefix(devices[len(devices)-1].Name, "eth") {
		t.Fatalf("not a fresh host: %v, %v", devices, err)
	}
	self, peer := lab.Self(t), lab.NewHost(t, "peer")
	lab.Link(t, self, "eth0", peer, "eth0")
	self.AddAddr(t, "eth0", "192.0.2.1/24")
	peer.AddAddr(t, "eth0", "192.0.2.2/24")
	peer.Listen(t, "tcp", ":80")
	conn, err := net.Dial("tcp", "192.0.2.2:80")
	if err != nil {
		t.Fatal(err)
	}
	conn.Close()
}
