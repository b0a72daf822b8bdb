package crypto

import (
	"bytes"
	"encoding/hex"
	"math"
	"slices"
	"testing"
)

func framed(text string) []byte {
	return slices.Concat(make([]byte, FrameHeaderLen), []byte(text), make([]byte, FrameTagLen))
}

// vectorSessions runs the handshake of the Noise_IK_25519_ChaChaPoly_BLAKE2s
// vector with prologue and payloads in vectors.txt of github.com/flynn/noise v1.1.0.
func vectorSessions(t *testing.T) (initiator, responder *Session) {
	t.Helper()
	counting := func(from byte) *[32]byte { // all four keys of the vector count upward
		var b [32]byte
		for i := range b {
			b[i] = from + byte(i)
		}
		return &b
	}
	client, hub := NewNoise(PrivateKey{secret{bytes: counting(0)}}, "notsecret"), NewNoise(PrivateKey{secret{bytes: counting(1)}}, "notsecret")
	client.random, hub.random = bytes.NewReader(counting(0x20)[:]), bytes.NewReader(counting(0x41)[:])
	started, first, err := client.Initiate(hub.public, []byte("test_msg_0"))
	wantHex(t, first, err, "358072d6365880d1aeea329adf9121383851ed21a28e3b75e965d0d2cd166254c9f0dff42c86abe5677abe74f6c87301577dbc1f3ffb2213827ca694a057fdbbacac81d639bfae65c7827558f90acd277316fcb3b0687be852fd7e392456bb6cbe070c749f1bd7c55fc2")
	if _, _, err := NewNoise(hub.private, "another version").Respond(first); err == nil {
		t.Fatal("another prologue was accepted")
	}
	answering, payload, err := hub.Respond(first)
	if err != nil || string(payload) != "test_msg_0" || answering.Peer() != client.public {
		t.Fatalf("got %q, %v", payload, err)
	}
	responder, second, err := answering.Finish([]byte("test_msg_1"))
	wantHex(t, second, err, "64b101b1d0be5a8704bd078f9895001fc03e8e9f9522f188dd128d9846d484667f1d8bd2b9b659695f90e35beaf5a5f5f1e7c83aa3194a2430cd")
	if initiator, payload, err = started.Finish(second); err != nil || string(payload) != "test_msg_1" {
		t.Fatalf("got %q, %v", payload, err)
	}
	return initiator, responder
}

func wantHex(t *testing.T, got []byte, err error, want string) {
	t.Helper()
	if err != nil || hex.EncodeToString(got) != want {
		t.Fatalf("got %x, %v\nwant %s", got, err, want)
	}
}

func TestNoiseVector(t *testing.T) {
	initiator, responder := vectorSessions(t)
	frame := framed("yellowsubmarine")
	wantHex(t, frame[FrameHeaderLen:], initiator.Stream.Seal(frame), "595694f9be48f03790f699455c84578b31d14a7baedfd736d73c53f66a5657")
	frame = framed("submarineyellow")
	wantHex(t, frame[FrameHeaderLen:], responder.Stream.Seal(frame), "621ae446b11fda3cf08e56102dac9324dee37a4e536cdc878e8b454d98bcf2")
}

func TestFramesOpenOnceAndOnTheirOwnChannel(t *testing.T) {
	a, b := vectorSessions(t)
	seal := func(c *Channel) []byte {
		frame := framed("text")
		if err := c.Seal(frame); err != nil {
			t.Fatal(err)
		}
		return frame
	}
	stream0, stream1, datagram0, datagram1 := seal(a.Stream), seal(a.Stream), seal(a.Datagram), seal(a.Datagram)
	forged := slices.Clone(datagram0)
	forged[0] = 0x7f
	for i, step := range []struct {
		channel *Channel
		frame   []byte
		opens   bool
	}{
		{b.Stream, stream1, false}, {b.Stream, datagram0, false}, {b.Stream, stream0[:19], false},
		{b.Stream, stream0, true}, {b.Stream, stream0, false}, {b.Stream, stream1, true},
		{b.Datagram, forged, false}, {b.Datagram, stream0, false}, {a.Datagram, datagram0, false},
		{b.Datagram, datagram1, true}, {b.Datagram, datagram0, true}, {b.Datagram, datagram0, false},
	} {
		if text, err := step.channel.Open(slices.Clone(step.frame)); (string(text) == "text") != step.opens {
			t.Errorf("step %d: got %q, %v", i, text, err)
		}
	}
	if a.Stream.send.next = math.MaxUint32 + 1; a.Stream.Seal(framed("")) == nil {
		t.Error("a counter wrapped")
	}
}

func TestFramesDoNotAllocate(t *testing.T) {
	a, b := vectorSessions(t)
	frame := make([]byte, 1400)
	if n := testing.AllocsPerRun(100, func() {
		_ = a.Datagram.Seal(frame)
		if _, err := b.Datagram.Open(frame); err != nil {
			t.Fatal(err)
		}
	}); n != 0 {
		t.Errorf("%v allocations a frame", n)
	}
}
