package main

import (
	"fmt"
	"strings"

	"github.com/skip2/go-qrcode"
)

// Colours 16 and 231 are black and white whatever the terminal's theme.
const (
	blackOnWhite = "\x1b[38;5;16;48;5;231m"
	plainColours = "\x1b[0m"
)

func (a *app) printQR(config string, columns int) {
	code, err := drawQR(config, columns)
	if err != nil {
		a.note("No QR code: %v. Import the .conf file instead.", err)
		return
	}
	a.say("or scan this with the WireGuard app:\n\n%s", code)
}

// drawQR draws text two modules to a character, within columns unless that is 0.
func drawQR(text string, columns int) (string, error) {
	// A screen has no smudges, and the least correction gives the smallest code.
	code, err := qrcode.New(text, qrcode.Low)
	if err != nil {
		return "", fmt.Errorf("the config is too big for one, at %d bytes", len(text))
	}
	modules := code.Bitmap()
	// The margin is four modules. Scanners manage with two, but not with wrapped lines.
	for range 2 {
		if columns > 0 && len(modules) > columns {
			modules = trimMargin(modules)
		}
	}
	if columns > 0 && len(modules) > columns {
		return "", fmt.Errorf("it needs %d columns and the terminal has %d", len(modules), columns)
	}
	var drawing strings.Builder
	for y := 0; y < len(modules); y += 2 {
		drawing.WriteString(blackOnWhite)
		for x, upper := range modules[y] {
			drawing.WriteRune(halfBlocks(upper, y+1 < len(modules) && modules[y+1][x]))
		}
		drawing.WriteString(plainColours + "\n")
	}
	return drawing.String(), nil
}

func trimMargin(modules [][]bool) [][]bool {
	modules = modules[1 : len(modules)-1]
	for y, row := range modules {
		modules[y] = row[1 : len(row)-1]
	}
	return modules
}

func halfBlocks(upper, lower bool) rune {
	switch {
	case upper && lower:
		return '█'
	case upper:
		return '▀'
	case lower:
		return '▄'
	}
	return ' '
}
