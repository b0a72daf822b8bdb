package transport

import (
	"context"
	"net"
)

// DialTCP opens a bare stream to the host and port of config.URL, by the way that
// [DialWebSocket] would take. It needs no keys, and authenticates nobody.
func DialTCP(ctx context.Context, config DialConfig) (net.Conn, error) {
	address, err := config.hubAddress()
	if err != nil {
		return nil, err
	}
	dial := config.dialDirect
	if config.Proxy != nil {
		dial = config.dialProxy
	}
	conn, _, err := dial(ctx, address)
	return conn, err
}
