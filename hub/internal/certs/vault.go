package certs

import (
	"context"
	"errors"
	"fmt"
)

// Secrets is a sealed store in which each name is written once.
type Secrets interface {
	Secret(ctx context.Context, name string, create func() ([]byte, error)) ([]byte, error)
}

var errAbsent = errors.New("no such secret")

// latest returns the newest version of a secret, and how many there are.
func latest(ctx context.Context, store Secrets, name string) (value []byte, count int, err error) {
	for ; ; count++ {
		next, err := store.Secret(ctx, version(name, count), func() ([]byte, error) { return nil, errAbsent })
		if errors.Is(err, errAbsent) {
			return value, count, nil
		} else if err != nil {
			return nil, 0, err
		}
		value = next
	}
}

// supersede stores the next version of a secret.
func supersede(ctx context.Context, store Secrets, name string, value []byte) error {
	_, count, err := latest(ctx, store, name)
	if err != nil {
		return err
	}
	_, err = store.Secret(ctx, version(name, count), func() ([]byte, error) { return value, nil })
	return err
}

func version(name string, n int) string { return fmt.Sprintf("%s/%d", name, n) }
