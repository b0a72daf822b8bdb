package client

import (
	"errors"
	"math/rand/v2"
	"time"

	"smartvpn/transport"
)

const (
	firstDelay = 100 * time.Millisecond
	// Delays stay short for as long as a hub may take to restart.
	quickPeriod = time.Minute
	quickDelay  = 1500 * time.Millisecond
	// With the attempt itself, tries are at most five seconds apart.
	slowDelay = 4 * time.Second
	// A session shorter than this does not reset the backoff.
	stableSession = 5 * time.Second
)

// backoff paces the attempts of one outage.
type backoff struct {
	began   time.Time
	ceiling time.Duration
}

func newBackoff() *backoff { return &backoff{began: time.Now(), ceiling: firstDelay} }

// next is jittered, so that a restarted hub's clients do not all call at once.
func (b *backoff) next() time.Duration {
	limit := quickDelay
	if time.Since(b.began) > quickPeriod {
		limit = slowDelay
	}
	delay := b.ceiling/2 + rand.N(b.ceiling/2)
	b.ceiling = min(2*b.ceiling, limit)
	return delay
}

// isFinal reports whether this config can never connect again, or must not:
// two copies that both reconnected would replace each other for ever.
func isFinal(err error) bool {
	switch reason, _ := errors.AsType[transport.Reason](err); reason {
	case transport.ReasonReplaced, transport.ReasonRemoved, transport.ReasonRotated, transport.ReasonUnknownKey:
		return true
	}
	return false
}

// isRefusal reports whether the hub said no to this client.
func isRefusal(err error) bool {
	switch reason, _ := errors.AsType[transport.Reason](err); reason {
	case transport.ReasonDisabled, transport.ReasonExpired, transport.ReasonWrongPlace:
		return true
	}
	return isFinal(err)
}

func rootCause(err error) string {
	if reason, ok := errors.AsType[transport.Reason](err); ok {
		return string(reason)
	}
	for errors.Unwrap(err) != nil {
		err = errors.Unwrap(err)
	}
	return err.Error()
}
