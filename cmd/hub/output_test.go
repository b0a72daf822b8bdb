package main

import (
	"errors"
	"fmt"
	"image"
	"image/color"
	"io/fs"
	"os"
	"strings"
	"testing"

	"github.com/makiuchi-d/gozxing"
	"github.com/makiuchi-d/gozxing/qrcode"

	"smartvpn/client"
	"smartvpn/hub"
)

// scan reads the QR code in a terminal's output, shown on a background of the given brightness.
func scan(t *testing.T, output string, background uint8) string {
	t.Helper()
	const zoom, border = 4, 8
	picture := image.NewGray(image.Rect(0, 0, 200*zoom, 200*zoom))
	for i := range picture.Pix {
		picture.Pix[i] = background
	}
	row := 0
	for line := range strings.SplitSeq(output, "\n") {
		cells, ok := strings.CutPrefix(line, blackOnWhite)
		if !ok {
			continue
		}
		for column, cell := range []rune(strings.TrimSuffix(cells, plainColours)) {
			for half, dark := range []bool{cell == '█' || cell == '▀', cell == '█' || cell == '▄'} {
				shade := color.Gray{Y: 255}
				if dark {
					shade.Y = 0
				}
				for i := range zoom * zoom {
					picture.SetGray((border+column)*zoom+i%zoom, (border+2*row+half)*zoom+i/zoom, shade)
				}
			}
		}
		row++
	}
	bitmap, err := gozxing.NewBinaryBitmapFromImage(picture)
	if err != nil {
		t.Fatal(err)
	}
	result, err := qrcode.NewQRCodeReader().Decode(bitmap, map[gozxing.DecodeHintType]any{gozxing.DecodeHintType_TRY_HARDER: true})
	if err != nil {
		t.Fatalf("%v in:\n%s", err, output)
	}
	return result.GetText()
}

func TestQRCodeHoldsTheConfig(t *testing.T) {
	a, stdout, stderr := newTestApp()
	out := t.TempDir()
	if a.run(t.Context(), []string{"client", "create", "phone", "--psk", "--qr", "--out", out, "--data-dir", t.TempDir()}) != 0 {
		t.Fatal(stderr)
	}
	config, err := os.ReadFile(filesFor(out, "phone").wireGuard)
	if err != nil {
		t.Fatal(err)
	}
	narrow, err := drawQR(string(config), defaultColumns)
	if err != nil {
		t.Fatal(err)
	}
	for _, output := range []string{stdout.String(), narrow} {
		for _, background := range []uint8{0, 255} {
			if got := scan(t, output, background); got != string(config) {
				t.Errorf("on %d, scanned:\n%s", background, got)
			}
		}
	}
}

func TestQRCodeThatDoesNotFitSaysSo(t *testing.T) {
	for size, want := range map[int]string{3000: "too big", 1000: "the terminal has 80"} {
		a, stdout, stderr := newTestApp()
		a.printQR(strings.Repeat("x", size), defaultColumns)
		if stdout.Len() > 0 || !strings.Contains(stderr.String(), want) {
			t.Errorf("%d bytes: printed %q and %q", size, stdout, stderr)
		}
	}
}

func TestTableAlignsWideCharactersAndLongNames(t *testing.T) {
	var got strings.Builder
	writeTable(&got, [][]string{{"NAME", "STATE"}, {"東京", "on"}, {"Zoe\u0308", "on"}, {"a-very-long-name", "off"}}, 13)
	want := "NAME    STATE\n東京    on\nZoe\u0308     on\na-very-long-name\n        off\n"
	if got.String() != want {
		t.Errorf("got:\n%swant:\n%s", &got, want)
	}
}

func TestBundleIsPrintedWhenItCannotBeWritten(t *testing.T) {
	a, stdout, _ := newTestApp()
	files := filesFor(t.TempDir(), "alice")
	// The file appears after the check, while the hub makes the keys.
	if err := os.WriteFile(files.wireGuard, []byte("mine"), 0o600); err != nil {
		t.Fatal(err)
	}
	bundle := hub.Bundle{WireGuardConfig: "wg secret", SmartVPNConfig: client.Config{ClientPrivateKey: "native secret"}}
	err := a.deliver(issued{bundle: bundle}, files, delivery{}, "Created.")
	if !errors.Is(err, fs.ErrExist) || !strings.Contains(stdout.String(), "wg secret") || !strings.Contains(stdout.String(), "native secret") {
		t.Errorf("got %v and %q", err, stdout)
	}
	if kept, _ := os.ReadFile(files.wireGuard); string(kept) != "mine" {
		t.Errorf("the file now holds %q", kept)
	}
}

func TestFailedOutputFailsTheCommand(t *testing.T) {
	a, _, stderr := newTestApp()
	closed, err := os.Create(t.TempDir() + "/out")
	if err != nil || closed.Close() != nil {
		t.Fatal(err)
	}
	a.stdout.Writer = closed
	if status := a.run(t.Context(), []string{"version"}); status != exitFailure || stderr.Len() == 0 {
		t.Errorf("status %d, error %q", status, stderr)
	}
}

func TestPermissionErrorNamesTheRemedy(t *testing.T) {
	got := withRemedy(fmt.Errorf("open: %w", fs.ErrPermission), "/srv/hub").Error()
	for _, want := range []string{"/srv/hub", "sudo", "--data-dir"} {
		if !strings.Contains(got, want) {
			t.Errorf("%q lacks %q", got, want)
		}
	}
}
