//go:build linux

package test

import (
	"fmt"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"path/filepath"
	"strings"
	"testing"

	"github.com/gorilla/websocket"

	"smartvpn/test/lab"
)

const gatedName = "app.example.test"

// serveBackend describes each request that reaches port 8000, echoes WebSockets, and tries to set the gate's cookie.
func serveBackend(t *testing.T, host *lab.Host) {
	t.Helper()
	serveHTTP(t, host.Listen(t, "tcp", ":8000"), http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if websocket.IsWebSocketUpgrade(r) {
			if conn, err := (&websocket.Upgrader{CheckOrigin: func(*http.Request) bool { return true }}).Upgrade(w, r, nil); err == nil {
				defer conn.Close()
				for kind, text, err := conn.ReadMessage(); err == nil; kind, text, err = conn.ReadMessage() {
					_ = conn.WriteMessage(kind, text)
				}
			}
			return
		}
		w.Header().Set("Content-Type", "text/plain")
		w.Header().Set("Cache-Control", "no-store")
		if r.URL.Path == "/health" {
			w.Header()["Set-Cookie"] = []string{"__Host-sunray_session=planted; Secure; Path=/", "own=kept"}
		}
		fmt.Fprintf(w, "backend saw user [%s] at %s\n", r.Header.Get("X-Sunray-User"), r.RequestURI)
		_ = r.Header.Write(w)
		if r.URL.Path == "/stream" {
			w.(http.Flusher).Flush()
			<-r.Context().Done()
		}
	}))
}

func serveHTTP(t *testing.T, listener net.Listener, handler http.Handler) {
	server := &http.Server{Handler: handler, ReadHeaderTimeout: lab.Patience}
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(func() { _ = server.Close() })
}

func (s *site) gate(t *testing.T, line string, more ...string) string {
	t.Helper()
	return strings.TrimSpace(s.run(t, append(strings.Fields("gate "+line), more...)...))
}

// startWorker runs an edge worker under miniflare on the hub's host. It reaches
// the hub through plain HTTP on loopback, since it cannot pin a certificate.
func (s *site) startWorker(t *testing.T, entry, port string, hosts ...string) {
	t.Helper()
	lab.Need(t, "node")
	root, err := filepath.Abs("..")
	check(t, err)
	host := s.hub.Host
	if hosts != nil {
		listener := host.Listen(t, "tcp", "127.0.0.1:0")
		toHub := &httputil.ReverseProxy{
			Rewrite:   func(r *httputil.ProxyRequest) { r.SetURL(&url.URL{Scheme: "https", Host: hubOuter + ":8443"}) },
			Transport: newVisitor(t, host, "").client.Transport,
		}
		serveHTTP(t, listener, toHub)
		host = host.WithEnv("HUB_URL=http://"+listener.Addr().String(), "WORKER_NAME=edge", "WORKER_KEY="+s.gate(t, "worker create edge --host "+strings.Join(hosts, ",")))
	}
	host.Start(t, "node", root+"/test/testdata/miniflare.js", root+"/edge/"+entry, port, "gate.yaml").WaitFor(t, "ready")
}
