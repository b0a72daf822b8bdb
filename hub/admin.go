package hub

import (
	"context"
	"log/slog"
	"net"
	"net/http"
	"os/user"
	"strconv"

	"smartvpn/hub/internal/account"
	"smartvpn/hub/internal/socket"
)

func (h *Hub) managementServer(metrics http.Handler) *http.Server {
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", metrics)
	mux.Handle("/", h.newAPI())
	return &http.Server{
		Handler:           mux,
		ReadHeaderTimeout: requestTimeout, IdleTimeout: idleTimeout,
		ErrorLog: slog.NewLogLogger(h.log.Handler(), slog.LevelWarn),
		ConnContext: func(ctx context.Context, conn net.Conn) context.Context {
			return account.WithCaller(ctx, account.Caller{ID: account.LocalUser, Name: peerName(conn), Admin: true}, "socket")
		},
	}
}

func peerName(conn net.Conn) string {
	uid, err := socket.PeerUID(conn)
	if err != nil {
		return ""
	}
	if account, err := user.LookupId(strconv.Itoa(uid)); err == nil {
		return account.Username
	}
	return "uid " + strconv.Itoa(uid)
}
