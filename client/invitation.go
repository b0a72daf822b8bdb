package client

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"time"

	"smartvpn/crypto"
	"smartvpn/internal/invitation"
	"smartvpn/transport"
)

const (
	redeemAttempts = 3
	redeemTimeout  = 15 * time.Second
	redeemPause    = time.Second
)

// Redeem spends an invitation's URL and returns the config, which has the only
// copy of the private keys: save it. The keys are made here, and only the hub
// whose key is in the URL can read the token. It honours HTTPS_PROXY.
func Redeem(ctx context.Context, url string) (Config, error) {
	link, err := invitation.Parse(url)
	if err != nil {
		return Config{}, err
	}
	web, err := invitationClient(link)
	if err != nil {
		return Config{}, err
	}
	noiseKey, wgKey := crypto.NewPrivateKey(), crypto.NewPrivateKey()
	request := invitation.Request{Token: link.Token, WGPublicKey: wgKey.Public()}
	// The hub repeats its answer to the same keys, so a lost one costs nothing.
	answer, retry, err := askHub(ctx, web, link, noiseKey, request)
	for attempt := 1; retry && attempt < redeemAttempts; attempt++ {
		select {
		case <-ctx.Done():
			return Config{}, ctx.Err()
		case <-time.After(redeemPause):
		}
		answer, retry, err = askHub(ctx, web, link, noiseKey, request)
	}
	if err != nil {
		return Config{}, fmt.Errorf("redeem the invitation at %s: %w", link.Base, err)
	}
	if answer.Refusal != "" {
		return Config{}, errors.New(answer.Refusal)
	}
	var config Config
	if err := json.Unmarshal(answer.Config, &config); err != nil {
		return Config{}, fmt.Errorf("read the hub's config: %w", err)
	}
	if config.hasNative() {
		config.ClientPrivateKey = noiseKey.Reveal()
	}
	if config.hasWireGuard() {
		config.WGPrivateKey = wgKey.Reveal()
	}
	return config, nil
}

func invitationClient(link invitation.Link) (*http.Client, error) {
	dial := transport.DialConfig{URL: "ws" + strings.TrimPrefix(link.Base, "http")}
	var err error
	if dial.Proxy, err = transport.ProxyFromEnvironment(dial.URL); err != nil {
		return nil, err
	}
	return &http.Client{
		Timeout:       redeemTimeout,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		Transport: &http.Transport{
			DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
				ctx, cancel := context.WithTimeout(ctx, redeemTimeout)
				defer cancel()
				return transport.DialTCP(ctx, dial)
			},
			// Noise authenticates the hub and hides both bodies, whatever certificate is in front.
			TLSClientConfig:   &tls.Config{InsecureSkipVerify: true, MinVersion: tls.VersionTLS12},
			DisableKeepAlives: true,
		},
	}, nil
}

// askHub makes one exchange, and says whether another could fare better.
func askHub(ctx context.Context, web *http.Client, link invitation.Link, key crypto.PrivateKey, request invitation.Request) (answer invitation.Answer, retry bool, err error) {
	body, open, err := invitation.Ask(key, link.HubKey, request)
	if err != nil {
		return answer, false, err
	}
	post, err := http.NewRequestWithContext(ctx, http.MethodPost, link.Base+invitation.Path, bytes.NewReader(body))
	if err != nil {
		return answer, false, err
	}
	post.Header.Set("Content-Type", "application/octet-stream")
	response, err := web.Do(post)
	if err != nil {
		return answer, true, err
	}
	defer response.Body.Close()
	if body, err = io.ReadAll(io.LimitReader(response.Body, invitation.MaxAnswer)); err != nil {
		return answer, true, err
	}
	if status := response.StatusCode; status != http.StatusOK {
		if strings.HasPrefix(response.Header.Get("Content-Type"), "text/plain") {
			return answer, status >= 500, fmt.Errorf("it answered HTTP %d, %.200q", status, bytes.TrimSpace(body))
		}
		return answer, status >= 500, fmt.Errorf("it answered HTTP %d; check the URL, and that the hub is running", status)
	}
	if answer, err = open(body); err != nil {
		return answer, false, fmt.Errorf("the answer is not from the hub that made this invitation: %w", err)
	}
	return answer, false, nil
}
