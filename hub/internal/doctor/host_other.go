//go:build !linux

package doctor

import (
	"context"
	"errors"
)

func (e *examination) checkHost(context.Context) {
	e.notChecked("the host's firewall, networks and resolver", errors.New("those checks need Linux"))
}
