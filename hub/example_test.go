package hub_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"smartvpn/hub"
	"smartvpn/registry"
)

func Example() {
	dir, err := os.MkdirTemp("", "hub")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)

	// Without a gateway the hub needs no privileges. Port 0 is any free one.
	ctx := context.Background()
	h, err := hub.Start(ctx, hub.Config{
		AdminListenAddr: "none",
		DataDir:         dir, Endpoint: "localhost", ListenAddr: "127.0.0.1:0", TransportMode: "websocket", Gateway: "none",
	})
	if err != nil {
		log.Fatal(err)
	}
	defer h.Close()

	bundle, err := h.CreateClient(ctx, registry.Change{
		ClientID:  registry.Set("alice-laptop"),
		AllowedTo: registry.Set([]string{"tag:servers"}),
	})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(bundle.Entry.AssignedIP, bundle.SmartVPNConfig.Transport)
	// Output: 10.77.0.2 websocket
}
