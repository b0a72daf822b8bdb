package wgconf

import (
	"crypto/sha256"
	"encoding/base32"
	"regexp"
	"strings"

	"golang.org/x/text/unicode/norm"
)

// A stem becomes an interface's name, which holds 15 characters.
const (
	readableLen = 6
	digestLen   = 8
)

var (
	portableStem = regexp.MustCompile(`^[a-zA-Z][a-zA-Z0-9_-]{0,14}$`)
	// Windows keeps the first group for devices, and Linux the second.
	reservedStem = regexp.MustCompile(`^(?i:(con|prn|aux|nul|com[0-9]|lpt[0-9])|(all|default|lo))$`)
)

// FileName returns a name, ending in ".conf", that wg-quick and every app
// accept. A client name that fits is kept. Any other is shortened and given a
// digest of the whole, so that different names get different files.
func FileName(client string) string {
	if portableStem.MatchString(client) && !reservedStem.MatchString(client) {
		return client + ".conf"
	}
	lower := strings.ToLower(client)
	var readable []byte
	// Decomposing leaves the base letters of accented ones.
	for _, c := range []byte(norm.NFKD.String(lower)) {
		letter, digit := c >= 'a' && c <= 'z', c >= '0' && c <= '9'
		if len(readable) < readableLen && (letter || digit && len(readable) > 0) {
			readable = append(readable, c)
		}
	}
	if len(readable) == 0 {
		readable = []byte("vpn")
	}
	sum := sha256.Sum256([]byte(lower))
	digest := strings.ToLower(base32.StdEncoding.EncodeToString(sum[:]))
	return string(readable) + "-" + digest[:digestLen] + ".conf"
}
