package certs

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/pem"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"smartvpn/internal/textfile"
)

const pollInterval = 2 * time.Second

// Files is the operator's certificate and key.
type Files struct {
	certPath, keyPath string
	current           atomic.Pointer[tls.Certificate]
}

// LoadFiles reads a pair of PEM files, which may be one file.
func LoadFiles(certPath, keyPath string) (*Files, error) {
	f := &Files{certPath: certPath, keyPath: keyPath}
	cert, err := f.read()
	if err != nil {
		return nil, err
	}
	f.current.Store(cert)
	return f, nil
}

func (f *Files) read() (*tls.Certificate, error) {
	chain, err := textfile.Read(f.certPath)
	if err != nil {
		return nil, fmt.Errorf("tlsCert: %w; name a PEM file, or none for the self-signed certificate", err)
	}
	key, err := textfile.Read(f.keyPath)
	if err != nil {
		return nil, fmt.Errorf("tlsKey: %w", err)
	}
	cert, err := Parse(chain, key)
	if err != nil {
		return nil, fmt.Errorf("tlsCert, tlsKey: %w; give a certificate and its own key, both as PEM", err)
	}
	if cutShort(chain) {
		return nil, errors.New("tlsCert: the file ends in the middle of a PEM block; write it again in full")
	}
	return cert, nil
}

// cutShort finds a chain that stops within an intermediate, which crypto/tls
// would take for a shorter chain.
func cutShort(text []byte) bool {
	for {
		block, rest := pem.Decode(text)
		if block == nil {
			return bytes.Contains(rest, []byte("-----BEGIN"))
		}
		text = rest
	}
}

// Watch takes up a changed pair until ctx ends. It compares contents, so
// symlink swaps and copies that keep their dates count too.
func (f *Files) Watch(ctx context.Context, log *slog.Logger) {
	for failures := 0; sleep(ctx, pollInterval); {
		cert, err := f.read()
		if err != nil {
			// The first may have fallen between the writes of the two files.
			if failures++; failures == 2 {
				log.Warn("the certificate files cannot be used; still serving the previous certificate", "file", f.certPath, "error", err)
			}
			continue
		}
		failures = 0
		if !slices.EqualFunc(cert.Certificate, f.current.Load().Certificate, bytes.Equal) {
			f.current.Store(cert)
			log.Info("reloaded the certificate", "file", f.certPath, "expires", cert.Leaf.NotAfter)
		}
	}
}

// sleep returns false if ctx ends first.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}
