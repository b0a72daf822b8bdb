// Package client connects a machine to a hub. Call [LoadConfig], then [Start],
// then [Client.WaitUp]; [Client.Close] leaves the machine as it was.
package client
