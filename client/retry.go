package client

import (
	"errors"
	"math/rand/v2"
	"sync/atomic"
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

	// A client on its second choice tries the first again after this, and then ever more rarely.
	firstUpgrade        = 10 * time.Second
	maxUpgradeDoublings = 5
	// provenSession is how long the first choice must last for that to start over.
	provenSession = time.Minute
)

// upgradePace spaces the tries of the preferred transport. Those that succeed
// count too, so a path that fails only in use is not flapped back to.
type upgradePace struct{ tries atomic.Int32 }

func (p *upgradePace) delay() time.Duration {
	return firstUpgrade << min(p.tries.Load(), maxUpgradeDoublings)
}

func (p *upgradePace) tried() { p.tries.Add(1) }

// reset reports whether it has shortened the delay.
func (p *upgradePace) reset() bool { return p.tries.Swap(0) > 0 }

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
	case transport.ReasonDisabled, transport.ReasonExpired, transport.ReasonQuota, transport.ReasonWrongPlace:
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
