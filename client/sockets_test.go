package client

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

func TestOnlyRoutedAddressesAreDialled(t *testing.T) {
	split, full := testGrant(), testGrant()
	full.Routes = []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::/0")}
	for text, want := range map[string][2]bool{
		"10.77.3.4": {true, true}, "10.0.5.7": {false, true},
		"127.0.0.1": {}, "0.0.0.0": {}, "169.254.1.1": {}, "224.0.0.1": {}, "fd00::1": {},
	} {
		_, inSplit := sourceFor(split, netip.MustParseAddr(text))
		_, inFull := sourceFor(full, netip.MustParseAddr(text))
		if want != [2]bool{inSplit == nil, inFull == nil} {
			t.Errorf("%s: got %v and %v, want %v", text, inSplit, inFull, want)
		}
	}
}

func TestASilentAddressDoesNotHoldUpTheNext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began, addrs := time.Now(), []netip.Addr{netip.MustParseAddr("10.77.0.3"), netip.MustParseAddr("fd00::3")}
		conn, err := firstToConnect(t.Context(), addrs, func(ctx context.Context, addr netip.Addr) (net.Conn, error) {
			if addr.Is4() {
				<-ctx.Done()
				return nil, ctx.Err()
			}
			conn, _ := net.Pipe()
			return conn, nil
		})
		if conn == nil || err != nil || time.Since(began) != nextAddressDelay {
			t.Errorf("got %v after %v", err, time.Since(began))
		}
	})
}

// The echo hub turns a call to any address into one to the client itself.
func TestUserspaceSockets(t *testing.T) {
	c := must(Start(newEchoHub(t).config(), Options{Userspace: true}))
	defer c.Close()
	listener := must(c.Listen(t.Context(), "tcp", ":80"))
	if _, err := c.Listen(t.Context(), "tcp", "10.77.0.2:80"); !errors.Is(err, syscall.EADDRINUSE) {
		t.Errorf("a second listener got %v", err)
	}
	if _, err := c.Listen(t.Context(), "tcp", "127.0.0.1:81"); err == nil {
		t.Error("listening outside the VPN")
	}
	if _, err := c.Dial("tcp", "10.77.0.9:81"); !errors.Is(err, syscall.ECONNREFUSED) {
		t.Errorf("a closed port gave %v", err)
	}
	for _, bad := range [][2]string{{"unix", "10.77.0.9:80"}, {"tcp46", "10.77.0.9:80"}, {"tcp6", "10.77.0.9:80"}, {"tcp", "10.77.0.9"}, {"tcp", ":80"}, {"tcp", "localhost:80"}} {
		if _, err := c.Dial(bad[0], bad[1]); err == nil {
			t.Errorf("dialled %v", bad)
		}
	}
	near, far := must(c.Dial("tcp", "10.77.0.9:80")), must(listener.Accept())
	defer near.Close()
	defer far.Close()
	c.Close()
	if _, err := near.Read(make([]byte, 1)); err == nil {
		t.Error("a connection outlived its client")
	}
	if _, err := listener.Accept(); !errors.Is(err, net.ErrClosed) {
		t.Errorf("Accept after Close gave %v", err)
	}
	if _, err := c.Dial("tcp", "10.77.0.9:80"); !errors.Is(err, ErrClosed) {
		t.Errorf("Dial after Close gave %v", err)
	}
}
