package wgconf_test

import (
	"fmt"
	"log"

	"smartvpn/wgconf"
)

func Example() {
	file, err := wgconf.Parse([]byte("[interface]\r\naddress=10.77.0.2\r\n"))
	if err != nil {
		log.Fatal(err)
	}
	text, err := file.Marshal()
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s:\n%s", wgconf.FileName("alice-laptop"), text)
	// Output:
	// alice-laptop.conf:
	// [Interface]
	// PrivateKey = <insert-private-key>
	// Address = 10.77.0.2/32
	// MTU = 1420
}
