package record

import (
	"bytes"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"smartvpn/internal/packet"
)

func numbered(n, size int) packet.Packet {
	end := netip.MustParseAddrPort("10.0.0.1:1")
	return packet.BuildUDP(end, end, bytes.Repeat([]byte{byte(n)}, size))
}

func join(j *Joiner, records []byte, got func(packet.Packet)) {
	for kind, body, rest, ok := Next(records); ok; kind, body, rest, ok = Next(rest) {
		if p, ok := ParsePacket(body); ok && kind == Packet {
			got(p)
		} else if p, ok := j.Add(body); ok {
			got(p)
		}
	}
	j.Recycle()
}

func TestSplitAndJoinUnderLossAndReordering(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for round := range 300 {
		var sent []packet.Packet
		for n := range 12 {
			sent = append(sent, numbered(n, 1+random.IntN(4000)))
		}
		q := NewQueue(new(Budget))
		q.Push(sent)
		var datagrams [][]byte
		s := Splitter{Emit: func(f *Frame) error {
			datagrams = append(datagrams, slices.Clone(f.Records()))
			return nil
		}}
		size := 1163 + round
		if err := s.Split(q.Pop().Records(), size); err != nil {
			t.Fatal(err)
		}
		for _, d := range datagrams[:len(datagrams)-1] {
			if len(d)+Overhead != size {
				t.Fatalf("a datagram has %d bytes, want %d", len(d)+Overhead, size)
			}
		}
		random.Shuffle(len(datagrams), func(a, b int) { datagrams[a], datagrams[b] = datagrams[b], datagrams[a] })
		lost, arrived := round%2, 0
		var j Joiner
		for _, d := range datagrams[lost:] {
			join(&j, d, func(p packet.Packet) {
				if arrived++; !bytes.Equal(p.Data, sent[p.Data[28]].Data) {
					t.Fatal("a packet changed")
				}
			})
		}
		if missing := len(sent) - arrived; missing < lost || missing > 5*lost {
			t.Fatalf("%d packets are missing after %d lost datagrams", missing, lost)
		}
	}
}

func TestBadFragments(t *testing.T) {
	var j Joiner
	j.Add([]byte{0, 1, 0, 2, 0, 0, 0, 0, 's'})
	if _, ok := j.Add([]byte{0, 1, 0, 2, 0, 0, 0, 2, 'x'}); ok {
		t.Error("a fragment past the end was taken")
	}
	j.Add([]byte{0, 1 + joinSlots, 0, 2, 0, 0, 0, 1, 'x'})
	if p, _ := j.Add([]byte{0, 1 + joinSlots, 0, 2, 0, 0, 0, 1, 'x'}); string(p.Data) != "\x00x" {
		t.Errorf("overlapping fragments gave %q", p.Data)
	}
	j.Add([]byte{0, 2, 0, 2, 0, 0, 0, 0, 'a'})
	j.Expire()
	j.Expire()
	if _, ok := j.Add([]byte{0, 2, 0, 2, 0, 0, 0, 1, 'b'}); ok {
		t.Error("an expired fragment was kept")
	}
}

func TestQueuesShareOneBudget(t *testing.T) {
	var budget Budget
	budget.lent.Store(budgetFrames - (maxFrames - ownFrames))
	batch := slices.Repeat([]packet.Packet{numbered(0, 60000)}, 100)
	first, second := NewQueue(&budget), NewQueue(&budget)
	if a, b := first.Push(batch), second.Push(batch); a != maxFrames || b != ownFrames {
		t.Fatalf("the queues took %d and %d", a, b)
	}
	first.Close()
	if n := second.Push(batch); n != maxFrames-ownFrames {
		t.Errorf("the queue took %d once the budget was free", n)
	}
}

func TestPacketPathDoesNotAllocate(t *testing.T) {
	batch, q := slices.Repeat([]packet.Packet{numbered(0, 1400)}, 40), NewQueue(new(Budget))
	var j Joiner
	count := 0
	s := Splitter{Emit: func(f *Frame) error {
		join(&j, f.Records(), func(packet.Packet) { count++ })
		return nil
	}}
	perBatch := testing.AllocsPerRun(100, func() {
		q.Push(batch)
		f := q.Pop()
		_ = s.Split(f.Records(), 1400)
		f.Release()
	})
	if count != 101*len(batch) || perBatch != 0 && !poolsLeak() {
		t.Errorf("%d packets, %v allocations a batch", count, perBatch)
	}
}

// poolsLeak reports whether pools drop what is put in, as they do under the race detector.
func poolsLeak() bool {
	return testing.AllocsPerRun(1, func() {
		for range 100 {
			Get().Release()
		}
	}) > 0
}
