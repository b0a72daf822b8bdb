version: 1
users:
  alice:
    pubkey: |
      # a comment inside the value
      ALICE_KEY
  bob:
    pubkey: BOB_KEY
  cut-short:
    pubkey: MCowBQYDK2VwAyEAAAAA
hosts:
  - domain: App.example.test
    backend: http://10.0.5.7:8000
    authorized_users: [alice]
    allowed_ips: ["203.0.113.9", "2001:db8:9::/48"]
    allowed_paths:
      - { pattern: "^/hook$|/second$", auth: { type: open } }
      - { pattern: "/health", auth: { type: open } }
      - { pattern: "/one/*", auth: { type: open } }
      - { pattern: "/public/**", auth: { type: open } }
      - { pattern: "/admin/*", auth: { type: cidr, cidrs: ["203.0.113.128/25"] } }
      - { pattern: "^/api/", auth: { type: header, name: X-Token, value: in-a-header } }
      - { pattern: "/feed", auth: { type: query_param, name: key, value: in-a-query } }
  - domain: bound.example.test
    backend: http://10.0.5.7:8000
    bind_signature: true
    authorized_users: [alice, bob]
  - domain: open.example.test
    backend: http://10.0.5.7:8000
    protected: false
    authorized_users: [alice]
