// Package test holds the end-to-end tests: the real binary, driven through its
// command line, on real packets between the hosts of package lab. Start with
// newSite in site_test.go.
package test
