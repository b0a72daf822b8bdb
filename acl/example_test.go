package acl_test

import (
	"fmt"
	"net/netip"

	"smartvpn/acl"
)

func Example() {
	policy, err := acl.Compile(acl.Lists{AllowedTo: []string{"10.0.5.0/24"}, NotAllowedTo: []string{"10.0.5.9"}})
	if err != nil {
		panic(err)
	}
	for _, addr := range []string{"10.0.5.7", "10.0.5.9"} {
		verdict := policy.To(&acl.Target{Addr: netip.MustParseAddr(addr)})
		fmt.Println(addr, verdict.Outcome == acl.Allowed, verdict.Rule)
	}
	// Output:
	// 10.0.5.7 true 10.0.5.0/24
	// 10.0.5.9 false 10.0.5.9
}
