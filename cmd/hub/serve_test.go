package main

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"smartvpn/hub"
)

func TestServeFlagsSetTheirFields(t *testing.T) {
	for args, want := range map[string]string{
		"": `{}`,
		"--endpoint h --listen :1 --quic-listen :2 --wg-port 010 --transport both":              `{"endpoint":"h","listenAddr":":1","quicListenAddr":":2","wgListenPort":10,"transportMode":"both"}`,
		"--subnet a --subnet6 b --dns c,d --dns e --mtu 1300 --nat=false --lan f --gateway tun": `{"subnet":"a","subnet6":"b","dns":["c","d","e"],"mtu":1300,"enableNat":false,"lans":["f"],"gateway":"tun"}`,
		"--default-rate 8mbit --default-burst 1KiB --uplink unlimited":                          `{"defaultRateLimitBytesPerSec":1000000,"defaultBurstBytes":1024,"uplinkBytesPerSec":0}`,
		"--tls-cert a --tls-key b --no-tls --public-url c --trusted-proxy d":                    `{"tlsCert":"a","tlsKey":"b","noTls":true,"publicUrl":"c","trustedProxies":["d"]}`,
	} {
		var config hub.Config
		flags := newFlagSet(&cobra.Command{})
		settingFlags(flags, &config)
		if err := flags.cmd.ParseFlags(strings.Fields(args)); err != nil {
			t.Fatal(err)
		}
		if err := flags.apply(); err != nil {
			t.Fatal(err)
		}
		if got, err := json.Marshal(config); err != nil || string(got) != want {
			t.Errorf("%s:\n got %s (%v)\nwant %s", args, got, err, want)
		}
	}
}
