package crypto_test

import (
	"fmt"
	"log"

	"smartvpn/crypto"
)

func ExampleNoise() {
	check := func(err error) {
		if err != nil {
			log.Fatal(err)
		}
	}
	clientKey, hubKey := crypto.NewPrivateKey(), crypto.NewPrivateKey()

	initiator, first, err := crypto.NewNoise(clientKey, "example.1").Initiate(hubKey.Public(), nil)
	check(err)
	responder, _, err := crypto.NewNoise(hubKey, "example.1").Respond(first)
	check(err)
	fmt.Println("known client:", responder.Peer() == clientKey.Public())
	hub, second, err := responder.Finish(nil)
	check(err)
	client, _, err := initiator.Finish(second)
	check(err)

	frame := make([]byte, crypto.FrameHeaderLen+len("hello")+crypto.FrameTagLen)
	copy(frame[crypto.FrameHeaderLen:], "hello")
	check(client.Stream.Seal(frame))
	text, err := hub.Stream.Open(frame)
	check(err)
	fmt.Println(string(text))
	// Output:
	// known client: true
	// hello
}
