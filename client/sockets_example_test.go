package client_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"time"

	"smartvpn/client"
)

// A program joins the VPN without root, and fetches a page from another client.
func ExampleClient_DialContext() {
	config, err := client.LoadConfig("alice-laptop.json")
	if err != nil {
		log.Fatal(err)
	}
	c, err := client.Start(config, client.Options{Userspace: true})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()
	web := http.Client{Transport: &http.Transport{DialContext: c.DialContext}, Timeout: 30 * time.Second}
	response, err := web.Get("http://wiki.hub.internal/")
	if err != nil {
		log.Print(err)
		return
	}
	defer response.Body.Close()
	fmt.Println(response.Status)
}

// A program serves a folder to the VPN, and to no other network.
func ExampleClient_Listen() {
	config, err := client.LoadConfig("wiki.json")
	if err != nil {
		log.Fatal(err)
	}
	c, err := client.Start(config, client.Options{Userspace: true})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()
	listener, err := c.Listen(context.Background(), "tcp", ":80")
	if err != nil {
		log.Print(err)
		return
	}
	server := http.Server{Handler: http.FileServer(http.Dir("pages")), ReadHeaderTimeout: 10 * time.Second}
	log.Print(server.Serve(listener))
}
