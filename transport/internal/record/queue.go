package record

import (
	"sync"
	"sync/atomic"

	"smartvpn/internal/packet"
)

// A queue's limits, in frames of 64 KiB.
const (
	ownFrames    = 4    // always to be had
	maxFrames    = 32   // with what the budget lends
	budgetFrames = 1024 // lent to all queues together
)

// Budget bounds what all of a server's queues hold beyond their own small
// shares. The zero value is ready.
type Budget struct{ lent atomic.Int32 }

func (b *Budget) borrow() bool {
	if b.lent.Add(1) > budgetFrames {
		b.lent.Add(-1)
		return false
	}
	return true
}

// Queue holds packets for one peer, already laid out as frames. An empty queue
// holds no buffer. It is safe for concurrent use.
type Queue struct {
	mu     sync.Mutex
	list   frameList
	closed bool
}

type frameList struct {
	budget     *Budget
	head, tail *Frame
	length     int
}

// NewQueue returns a queue that borrows from budget.
func NewQueue(budget *Budget) *Queue { return &Queue{list: frameList{budget: budget}} }

// Push copies packets until the queue is full, and returns how many it took.
func (q *Queue) Push(batch []packet.Packet) int {
	q.mu.Lock()
	defer q.mu.Unlock()
	for i, p := range batch {
		if q.closed || !Write(&q.list, p) {
			return i
		}
	}
	return len(batch)
}

// Pop returns the oldest frame, which the caller releases, or nil.
func (q *Queue) Pop() *Frame {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.list.pop()
}

// Close drops what is queued and refuses more.
func (q *Queue) Close() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.closed = true
	for q.list.head != nil {
		q.list.pop().Release()
	}
}

func (l *frameList) WithRoom(n int) *Frame {
	if l.tail != nil && l.tail.Room() >= n {
		return l.tail
	}
	if l.length == maxFrames || l.length >= ownFrames && !l.budget.borrow() {
		return nil
	}
	f := Get()
	if l.tail == nil {
		l.head = f
	} else {
		l.tail.next = f
	}
	l.tail = f
	l.length++
	return f
}

func (l *frameList) pop() *Frame {
	f := l.head
	if f == nil {
		return nil
	}
	if l.head, f.next = f.next, nil; l.head == nil {
		l.tail = nil
	}
	if l.length--; l.length >= ownFrames {
		l.budget.lent.Add(-1)
	}
	return f
}
