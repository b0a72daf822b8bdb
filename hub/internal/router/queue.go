package router

import (
	"container/heap"
	"time"
)

const (
	// queueDelay is how much traffic a queue holds, within the bounds below.
	queueDelay = 50 * time.Millisecond
	// minQueueBytes is what TCP needs to keep a slow link busy.
	minQueueBytes = 32 << 10
	maxQueueBytes = 4 << 20
	// minPacketCost counts for the buffer that even a small packet holds.
	minPacketCost = 512
)

// fifo is one client's queue.
type fifo struct {
	head, tail *waiting
	cost       int
}

func (q *fifo) push(w *waiting, rate float64) bool {
	if q.cost >= int(min(max(rate*queueDelay.Seconds(), minQueueBytes), maxQueueBytes)) {
		return false
	}
	if q.head == nil {
		q.head = w
	} else {
		q.tail.next = w
	}
	q.tail = w
	q.cost += max(w.bytes, minPacketCost)
	return true
}

func (q *fifo) peek() *waiting { return q.head }

func (q *fifo) pop() {
	q.cost -= max(q.head.bytes, minPacketCost)
	if q.head = q.head.next; q.head == nil {
		q.tail = nil
	}
}

const (
	// lowerShare is what each priority but the best gets of a full uplink.
	lowerShare = 0.05
	// lowerSharesTogether caps those shares when many priorities compete.
	lowerSharesTogether = 0.5
)

// lane is a client's place in the fair queue.
type lane struct {
	fifo
	// start is the virtual time at which the lane's next packet is due.
	start    float64
	priority int
}

// fairQueue shares the uplink by start-time fair queueing. A lane that was idle
// starts at the present virtual time, so a ping never waits behind a backlog.
type fairQueue struct {
	lanes laneHeap
	// busy counts the lanes with a backlog, by priority.
	busy map[int]int
	best int
	now  float64
}

// share returns the part of the uplink that a busy lane gets.
func (q *fairQueue) share(l *lane) float64 {
	lower := float64(len(q.busy) - 1)
	share := min(lowerShare, lowerSharesTogether/max(lower, 1))
	if l.priority == q.best {
		share = 1 - lower*share
	}
	return share / float64(q.busy[l.priority])
}

func (q *fairQueue) push(w *waiting, rate float64) bool {
	owner := w.to.orElse(w.from)
	l := &owner.lane
	if l.head != nil {
		return l.push(w, rate*q.share(l))
	}
	if q.busy == nil {
		q.busy = map[int]int{}
	}
	l.priority, l.start = owner.judged.priority, max(l.start, q.now)
	q.count(l.priority, +1)
	heap.Push(&q.lanes, l)
	return l.push(w, rate)
}

func (q *fairQueue) count(priority, change int) {
	if q.busy[priority] += change; q.busy[priority] == 0 {
		delete(q.busy, priority)
	}
	first := true
	for busy := range q.busy {
		if first || busy < q.best {
			q.best, first = busy, false
		}
	}
}

func (q *fairQueue) peek() *waiting {
	if len(q.lanes) == 0 {
		return nil
	}
	return q.lanes[0].head
}

func (q *fairQueue) pop() {
	l := q.lanes[0]
	q.now = l.start
	l.start += float64(l.head.bytes) / q.share(l)
	l.pop()
	if l.head == nil {
		heap.Pop(&q.lanes)
		q.count(l.priority, -1)
		if len(q.lanes) == 0 {
			// Nobody was kept waiting, so nobody owes anything.
			q.now = l.start
		}
		return
	}
	if priority := l.head.to.orElse(l.head.from).judged.priority; priority != l.priority {
		q.count(l.priority, -1)
		q.count(priority, +1)
		l.priority = priority
	}
	heap.Fix(&q.lanes, 0)
}

type laneHeap []*lane

func (h laneHeap) Len() int           { return len(h) }
func (h laneHeap) Less(i, j int) bool { return h[i].start < h[j].start }
func (h laneHeap) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *laneHeap) Push(l any)        { *h = append(*h, l.(*lane)) }

func (h *laneHeap) Pop() any {
	last := len(*h) - 1
	l := (*h)[last]
	(*h)[last], *h = nil, (*h)[:last]
	return l
}
