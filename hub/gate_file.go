package hub

import (
	"crypto/ed25519"
	"time"

	"smartvpn/hub/internal/gate"
)

// ParseGateFile reads a policy file, such as [GatePolicy.File] writes, as a change
// for [Hub.ChangeGate]. The warnings name users whose keys are broken.
func ParseGateFile(text []byte) (change GateChange, warnings []string, err error) {
	return gate.ParseFile(text)
}

// SignForGate returns a value for the header X-MPY-SUNRAY, good for 30 seconds
// either side of at. domain is empty unless the host binds signatures.
func SignForGate(key ed25519.PrivateKey, user, domain string, at time.Time) string {
	return gate.Sign(key, user, domain, at)
}
