//go:build linux

package test

import (
	"encoding/base64"
	"fmt"
	"image/png"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/makiuchi-d/gozxing"
	"github.com/makiuchi-d/gozxing/qrcode"
)

func decodeQR(t *testing.T, dataURL string) string {
	t.Helper()
	picture, err := png.Decode(base64.NewDecoder(base64.StdEncoding, strings.NewReader(strings.TrimPrefix(dataURL, "data:image/png;base64,"))))
	check(t, err)
	bitmap, err := gozxing.NewBinaryBitmapFromImage(picture)
	check(t, err)
	result, err := qrcode.NewQRCodeReader().Decode(bitmap, map[gozxing.DecodeHintType]any{gozxing.DecodeHintType_PURE_BARCODE: true})
	check(t, err)
	return result.GetText()
}

const markup = `<img src=x onerror=alert(1)>&amp;"`

func TestDashboardForANewOperator(t *testing.T) {
	t.Parallel()
	s := newSite(t, siteOptions{})
	b := s.openTab(t)
	b.do(chromedp.Navigate(localURL))
	b.see("sudo hub dashboard")
	b.look("landing-local")
	b.do(chromedp.Navigate(strings.TrimSpace(s.run(t, "dashboard"))))
	b.see("No clients yet")
	b.look("empty")

	b.press("Add your first client")
	b.enter("[name=clientId]", "alice-phone")
	b.press("Rules and limits")
	b.enter("[name=allowedTo]", "10.0.5.0/33")
	b.press("Create")
	b.see("is not an IP address")
	b.enter("[name=allowedTo]", "10.0.5.0/24")
	b.enter("[name=notAllowedTo]", vaultIP)
	b.look("create")
	b.press("Create")
	conf := decodeQR(t, b.await(`find("img.qr")?.src`))
	b.look("bundle")
	b.await(`(URL.createObjectURL = (blob) => (window.saved = blob, "#/"), HTMLAnchorElement.prototype.click = function () { window.savedAs = this.download; })`)
	b.press("Download alice-phone.conf")
	if saved := b.await(`window.saved && [savedAs, saved.type, await saved.text()].join(" ")`); saved != "alice-phone.conf application/octet-stream "+conf {
		t.Errorf("the download is %s", saved)
	}
	b.press("Done")
	b.await(`find(".state", "Offline") && !document.querySelector("img.qr")`)

	phone := s.newDevice(t, wgQuick)
	phone.name, phone.files = "alice-phone", phone.Dir
	phone.WriteFile(t, phone.file(".conf"), conf)
	phone.connect(t)
	echo := phone.probe(s.printer, printerIP)
	echo.wantEcho(t)
	b.await(`find(".state", "Online") && find("td", "WireGuard")`)
	b.press("Disable alice-phone")
	b.await(`find(".state", "Disabled")`)
	echo.wantBlocked(t)
	b.press("Enable alice-phone")
	echo.wantEcho(t)

	phone.probe(s.vault, vaultIP).wantBlocked(t)
	b.press("alice-phone")
	b.see("A deny rule matched: " + vaultIP)
	b.enter("[name=target]", vaultIP+":22\r")
	b.see("Blocked denied by notAllowedTo " + vaultIP)
	b.look("client")
	b.enter("[name=notAllowedTo]", "10.0.5.10")
	b.press("Check")
	b.see("not saved yet")
	phone.probe(s.vault, vaultIP).wantBlocked(t)
	b.press("Save rules")
	phone.probe(s.vault, vaultIP).wantEcho(t)

	b.press("Invite")
	b.see("It works once")
	b.look("invitation")
	b.press("Done")
	b.press("Rotate keys")
	b.await(`find("button", "Cancel")`)
	b.press("Rotate keys")
	b.await(`find("img.qr")`)
	echo.wantBlocked(t)
	b.press("Done")
	b.press("Remove")
	b.await(`find("button", "Cancel")`)
	b.press("Remove")
	b.see("No clients yet")
	b.press("Activity")
	b.see("notAllowedTo: " + vaultIP + " → 10.0.5.10")
	b.look("activity")
	b.press("Account")
	b.enter("[name=name]", "backup-script\r")
	b.see("Shown only once")
	b.press("Done")
	b.see("backup-script")
	b.look("account-local")
}

func TestDashboardShowsTraffic(t *testing.T) {
	t.Parallel()
	s := newSite(t, siteOptions{flags: []string{"--trust-loopback"}})
	laptop := s.join(t, quic, "--rate", "20mbit", "--tag", "staff")
	s.run(t, "client", "create", "alice-phone", "--tag", "staff", "--json")
	s.run(t, "client", "create", "contractor", "--description", "Until the move", "--json")
	s.run(t, "client", "disable", "contractor")
	s.run(t, "client", "invite", "office-router", "--tag", "sites")
	s.run(t, "client", "update", laptop.name, "--name", "alice-laptop")
	b := s.openTab(t)
	b.do(chromedp.Navigate(localURL))
	b.await(`find(".state", "Online") && find("td", "QUIC") && find(".state", "Invited")`)
	b.await(`/peak [\d.]+\sk?bit/.test(find("figcaption").innerText)`)
	laptop.dial(t, s.printer, printerIP).wantTransfer(t, tenMegabytes)
	b.await(`/peak [\d.]+\sMbit/.test(find("figcaption").innerText) && find(".graph polyline").points.length > 1`)
	b.look("clients")
}

func TestDashboardWithManyClients(t *testing.T) {
	t.Parallel()
	s := wireSite(t, siteOptions{flags: []string{"--trust-loopback"}})
	rows := "clientId,tags,description\n"
	for i := range 500 {
		rows += fmt.Sprintf("device-%03d,floor-%d,\n", i, i%5)
	}
	s.hub.WriteFile(t, "clients.csv", rows)
	s.run(t, "client", "create", "--from", "clients.csv", "--json")
	s.run(t, "client", "create", markup, "--description", "</td><script>alert(2)</script>", "--json")
	s.serve(t)
	b := s.openTab(t)
	b.do(chromedp.Navigate(localURL))
	b.see("1–50 of 501")
	b.see(markup)
	b.see("</td><script>alert(2)</script>")
	b.press("Next")
	b.see("51–100 of 501")
	b.await(`(find("select", "Tag").value = "floor-3", find("select", "Tag").dispatchEvent(new Event("input", {bubbles: true})))`)
	b.see("1–50 of 100")
	b.enter("[type=search]", "VICE-49")
	b.see("1–2 of 2")

	b.press("Add client")
	b.enter("[name=clientId]", "many-rules")
	b.press("Rules and limits")
	b.await(`find("[name=allowedTo]").value = Array.from({length: 250}, (_, i) => "10.1." + i + ".0/24").join("\n")`)
	b.press("Create")
	b.see("too big for a QR code")

	b.do(chromedp.Navigate(localURL + "/dashboard?again#/clients/" + query[struct{ ID string }](t, s, "client", "get", markup).ID))
	b.await(`find("h1", args[0]) && document.querySelectorAll("main img, main script").length === 0`, markup)
}

func TestDashboardForATeam(t *testing.T) {
	t.Parallel()
	tm := newTeam(t, "HUB_ADMINS=root", "HUB_ALLOWED_USERS=alice")
	b := tm.openTab(t)
	signIn := func(id int, login string) {
		tm.github.with(func() { tm.github.next = &gitHubUser{id: id, login: login} })
		b.press("Sign in with GitHub")
		b.see("Shown only once")
		b.press("Done")
	}
	b.do(chromedp.Navigate(teamURL + "/dashboard"))
	b.see("Sign in with GitHub")
	b.look("landing-team")
	signIn(2, "alice")
	b.press("Add client")
	b.enter("[name=clientId]", "laptop")
	b.press("Invite by link")
	b.see("It works once")
	b.press("Done")
	b.press("laptop")
	b.await(`find("h2", "Rules") && !find("[name=allowedTo]") && !find("a", "People")`)
	b.look("client-member")
	b.press("Account")
	b.see("••••")
	b.look("account-member")
	b.press("Sign out")

	signIn(1, "root")
	b.see("@alice")
	b.press("People")
	b.enter("[name=allowedTo]", "10.0.5.0/24")
	b.press("Save policy")
	b.see("Saved")
	b.look("people")
	wantText(t, tm.run(t, "client", "get", "laptop"), "10.0.5.0/24")
	b.press("Suspend")
	b.await(`find("button", "Cancel")`)
	b.press("Suspend")
	b.see("Suspended")
	b.press("Account")
	b.press("Delete account")
	b.await(`find("button", "Cancel")`)
	b.press("Delete account")
	b.see("Sign in with GitHub")
}
