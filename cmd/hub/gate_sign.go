package main

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"smartvpn/hub"
	"smartvpn/internal/textfile"
)

func (a *app) gateKeygenCommand() *cobra.Command {
	return flagged("keygen FILE", "Write a signing key to a new file, and print its public half",
		`hub gate user set ci --public-key "$(hub gate keygen ci.pem)"`, nil, func(_ context.Context, args []string) error {
			public, private, err := ed25519.GenerateKey(nil)
			if err != nil {
				return err
			}
			privateDER, privateErr := x509.MarshalPKCS8PrivateKey(private)
			publicDER, publicErr := x509.MarshalPKIXPublicKey(public)
			if err := cmp.Or(privateErr, publicErr); err != nil {
				return err
			}
			if err := textfile.Create(args[0], pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: privateDER})); err != nil {
				return err
			}
			text := base64.StdEncoding.EncodeToString(publicDER)
			return a.report(map[string]string{"publicKey": text}, func() { a.say("%s", text) })
		})
}

func (a *app) signCommand() *cobra.Command {
	var domain string
	return flagged("sign NAME FILE", "Print a signed header's value, good for 30 seconds",
		`curl -H "X-MPY-SUNRAY: $(hub gate sign ci ci.pem)" https://wiki.example.com`, func(f *flagSet) {
			f.text("bind", "the `domain`, for a host with --bind-signature", func(name string) { domain = name })
		}, func(_ context.Context, args []string) error {
			text, err := textfile.Read(args[1])
			if err != nil {
				return err
			}
			var parsed any
			if block, _ := pem.Decode(text); block != nil {
				parsed, _ = x509.ParsePKCS8PrivateKey(block.Bytes)
			}
			key, ok := parsed.(ed25519.PrivateKey)
			if !ok {
				return fmt.Errorf("%s is not an Ed25519 private key in PEM; make one with hub gate keygen", args[1])
			}
			value := hub.SignForGate(key, args[0], domain, time.Now())
			return a.report(map[string]string{"header": "X-MPY-SUNRAY", "value": value}, func() { a.say("%s", value) })
		})
}
