// Package crypto holds the hub's keys and what is done with them. Call
// [NewPrivateKey] or [ParsePublicKey] for keys, and [NewNoise] for the
// handshake that yields a [Session] of sealed frames.
//
// It composes well-known primitives and implements none.
package crypto
