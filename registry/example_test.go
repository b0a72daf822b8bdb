package registry_test

import (
	"context"
	"fmt"
	"os"

	"smartvpn/crypto"
	"smartvpn/registry"
)

func Example() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "hub")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(dir)
	clients, err := registry.Open(ctx, dir)
	if err != nil {
		panic(err)
	}
	defer clients.Close()

	entry, err := clients.Create(ctx, registry.Change{
		ClientID:  registry.Set("Alice's laptop"),
		PublicKey: registry.Set(crypto.NewPrivateKey().Public().String()),
		AllowedTo: registry.Set([]string{"10.0.5.0/24"}),
	})
	fmt.Println(entry.DNSLabel, entry.AssignedIP, err)
	// Output: alice-s-laptop 10.77.0.2 <nil>
}
