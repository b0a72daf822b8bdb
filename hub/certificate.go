package hub

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"path/filepath"
	"slices"
	"time"

	"smartvpn/internal/textfile"
)

// loadCertificate returns the operator's certificate, or else the hub's own.
func (p *plan) loadCertificate(ctx context.Context) (tls.Certificate, error) {
	cfg := &p.config
	cfg.TLSCert = unless(cfg.TLSCert, none)
	switch {
	case (cfg.TLSCert == "") != (cfg.TLSKey == ""):
		return tls.Certificate{}, invalid("tlsCert, tlsKey: give both files, or neither")
	case cfg.TLSCert != "" && p.settings.noTLS:
		return tls.Certificate{}, invalid("noTls: it cannot go with tlsCert; remove one of them")
	case cfg.TLSCert == "":
		both, err := p.store.Secret(ctx, "tls-certificate", newCertificate)
		if err != nil {
			return tls.Certificate{}, err
		}
		return tls.X509KeyPair(both, both)
	}
	certPEM, err := readRemembered(&cfg.TLSCert)
	if err != nil {
		return tls.Certificate{}, invalid("tlsCert: %v; name a PEM file, or none for the self-signed certificate", err)
	}
	keyPEM, err := readRemembered(&cfg.TLSKey)
	if err != nil {
		return tls.Certificate{}, invalid("tlsKey: %v", err)
	}
	cert, err := tls.X509KeyPair(certPEM, keyPEM)
	if err != nil {
		return cert, invalid("tlsCert, tlsKey: %v; give a certificate and its own key, both as PEM", err)
	}
	return cert, nil
}

// readRemembered makes the path absolute, so that it holds at the next start.
func readRemembered(path *string) (text []byte, err error) {
	if *path, err = filepath.Abs(*path); err != nil {
		return nil, err
	}
	return textfile.Read(*path)
}

// newCertificate returns a certificate and its key as PEM. Configs pin it, so it
// names no host and never expires.
func newCertificate() ([]byte, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{
		Subject:     pkix.Name{CommonName: "hub"},
		NotBefore:   time.Now().Add(-24 * time.Hour),
		NotAfter:    time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC),
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
	}
	certDER, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return nil, err
	}
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return nil, err
	}
	return slices.Concat(
		pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}),
	), nil
}

// publiclyValid reports whether clients accept cert whatever they have pinned.
func publiclyValid(cert tls.Certificate, host string) bool {
	if cert.Leaf == nil {
		return false
	}
	options := x509.VerifyOptions{DNSName: host, Intermediates: x509.NewCertPool()}
	for _, der := range cert.Certificate[1:] {
		if link, err := x509.ParseCertificate(der); err == nil {
			options.Intermediates.AddCert(link)
		}
	}
	_, err := cert.Leaf.Verify(options)
	return err == nil
}
