package main

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"

	"smartvpn/client"
	"smartvpn/hub"
	"smartvpn/internal/invitation"
)

// acceptInvitation returns the config that url gave before, or redeems it and saves one in dir.
func (a *app) acceptInvitation(ctx context.Context, url, dir string) (client.Config, error) {
	link, err := invitation.Parse(url)
	if err != nil {
		return client.Config{}, err
	}
	// The name follows from the URL, so that a second run needs no hub to find the file.
	sum := sha256.Sum256(append(link.HubKey[:], link.Token...))
	files := filesFor(dir, fmt.Sprintf("hub-%x", sum[:5]))
	if err := files.check(); errors.Is(err, fs.ErrExist) {
		a.note("Using %s, which this invitation gave before.", files.smartVPN)
		return client.LoadConfig(files.smartVPN)
	} else if err != nil {
		return client.Config{}, err
	}
	config, err := client.Redeem(ctx, url)
	if err != nil {
		return client.Config{}, err
	}
	if err := files.write(hub.Bundle{SmartVPNConfig: config}); err != nil {
		return client.Config{}, errors.Join(
			fmt.Errorf("%w; the invitation is spent, so save the config that was printed instead: hub connect reads it", err),
			writeJSON(a.stdout, config))
	}
	a.note("Saved %s. Keep it private: it has the only copy of this device's keys.", files.smartVPN)
	return config, nil
}
