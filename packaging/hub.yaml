# Settings of hub.service. After a change: sudo systemctl restart hub
# Every field is in /usr/share/doc/hub/docs/server.md.

# The name or address that clients dial. By default, that of the default route.
#endpoint: vpn.example.com

# TCP for WebSocket and UDP for QUIC, then UDP for WireGuard.
#listenAddr: ":8443"
#wgListenPort: 51820

#subnet: 10.77.0.0/16

gateway: auto
