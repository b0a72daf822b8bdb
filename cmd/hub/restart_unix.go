//go:build unix

package main

import (
	"os"
	"os/signal"
	"syscall"
)

// notifyRestart reports the signal that stops a hub which is about to start again.
func notifyRestart(c chan<- os.Signal) { signal.Notify(c, syscall.SIGUSR2) }
