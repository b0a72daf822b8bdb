package remote_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"

	"smartvpn/hub"
	"smartvpn/hub/remote"
)

func ExampleDial() {
	dir, err := os.MkdirTemp("", "hub")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)

	// This stands for a hub in another process.
	ctx := context.Background()
	running, err := hub.Start(ctx, hub.Config{
		AdminListenAddr: "none",
		DataDir:         dir, Endpoint: "localhost", ListenAddr: "127.0.0.1:0", TransportMode: "websocket", Gateway: "none",
	})
	if err != nil {
		log.Fatal(err)
	}
	defer running.Close()

	h, err := remote.Dial(ctx, dir)
	if err != nil {
		log.Fatal(err)
	}
	defer h.Close()
	_, err = h.DisableClient(ctx, "alice-laptop")
	fmt.Println(errors.Is(err, hub.ErrNotFound))
	// Output: true
}
