package client_test

import (
	"context"
	"fmt"
	"log"

	"smartvpn/client"
)

func Example() {
	config, err := client.LoadConfig("alice-laptop.json")
	if err != nil {
		log.Fatal(err)
	}
	c, err := client.Start(config, client.Options{OnChange: func(s client.Status) { log.Print(s) }})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()
	if err := c.WaitUp(context.Background()); err != nil {
		log.Print(err)
		return
	}
	fmt.Println("my addresses:", c.Status().Grant.Addresses)
}

func ExampleParseConfig() {
	config, err := client.ParseConfig([]byte("serverUrl: wss://vpn.example.com:8443\ntransport: quic\n"))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(config.ServerURL, config.Transport)
	// Output: wss://vpn.example.com:8443 quic
}
