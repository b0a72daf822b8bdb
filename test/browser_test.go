//go:build linux

package test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/log"
	"github.com/chromedp/cdproto/runtime"
	"github.com/chromedp/chromedp"

	"smartvpn/test/lab"
)

// tab is headless Chromium on the hub's host.
type tab struct {
	t   *testing.T
	ctx context.Context
}

// openTab fails the test on any script error, and on any breach of the content security policy.
func (s *site) openTab(t *testing.T, more ...chromedp.ExecAllocatorOption) *tab {
	t.Helper()
	lab.Need(t, "chromium", "nsenter")
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath("chromium"), chromedp.IgnoreCertErrors, chromedp.WSURLReadTimeout(lab.Patience),
		chromedp.ModifyCmdFunc(func(cmd *exec.Cmd) {
			cmd.Args = append([]string{"nsenter", fmt.Sprintf("--net=/proc/%d/ns/net", s.server.PID())}, cmd.Args...)
			cmd.Path, cmd.Err = exec.LookPath("nsenter")
		}))
	if os.Geteuid() == 0 {
		options = append(options, chromedp.NoSandbox)
	}
	var mu sync.Mutex
	var faults []string
	ctx, stopBrowser := chromedp.NewExecAllocator(context.Background(), append(options, more...)...)
	ctx, closeTab := chromedp.NewContext(ctx, chromedp.WithListener(func(event any) {
		mu.Lock()
		defer mu.Unlock()
		if thrown, ok := event.(*runtime.EventExceptionThrown); ok {
			faults = append(faults, fmt.Sprintf("%s %+v", thrown.ExceptionDetails.Text, thrown.ExceptionDetails.Exception))
		} else if logged, ok := event.(*log.EventEntryAdded); ok && logged.Entry.Source == "security" {
			faults = append(faults, logged.Entry.Text)
		}
	}))
	t.Cleanup(func() {
		closeTab()
		stopBrowser()
		mu.Lock()
		defer mu.Unlock()
		for _, fault := range faults {
			t.Errorf("in the browser: %s", fault)
		}
	})
	b := &tab{t, ctx}
	b.do(chromedp.EmulateViewport(1200, 760))
	return b
}

func (b *tab) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	check(b.t, chromedp.Do(b.ctx, steps...))
}

// await returns a script's value once it is not empty. In it, find(selector, text)
// is the visible element whose text or label that is, within the open dialog if there is one.
func (b *tab) await(script string, args ...any) (value string) {
	b.t.Helper()
	arguments, err := json.Marshal(args)
	check(b.t, err)
	whole := fmt.Sprintf(`(async (args) => {
		const find = (selector, text) => [...([...document.querySelectorAll("dialog")].at(-1) ?? document).querySelectorAll(selector)]
			.find((e) => e.checkVisibility() && (text === undefined || e.textContent === text || e.ariaLabel === text));
		return String((%s) || "");
	})(%s)`, script, arguments)
	lab.Eventually(b.t, fmt.Sprint(script, args), func() (err error) {
		if value, err = chromedp.Run(b.ctx, chromedp.Evaluate[string](whole, chromedp.EvalAwaitPromise)); err == nil && value == "" {
			text, _ := chromedp.Run(b.ctx, chromedp.Evaluate[string]("document.body.innerText"))
			err = errors.New("the page says:\n" + text)
		}
		return err
	})
	return value
}

// see waits for text on the page.
func (b *tab) see(text string) {
	b.t.Helper()
	b.await(`document.body.innerText.includes(args[0])`, text)
}

// press uses a button or link by keyboard.
func (b *tab) press(label string) {
	b.t.Helper()
	b.await(`(find("button, a, summary", args[0])?.focus(), document.activeElement === find("button, a, summary", args[0]))`, label)
	b.do(chromedp.KeyEvent("\r"))
}

// enter types over what a control holds.
func (b *tab) enter(selector, text string) {
	b.t.Helper()
	b.await(`(find(args[0])?.focus(), find(args[0])?.select(), document.activeElement === find(args[0]))`, selector)
	b.do(chromedp.KeyEvent(text))
}

// look checks that the page fits a desktop and a phone. With HUB_SCREENSHOTS
// naming a folder, it saves a light picture of the one and a dark one of the other.
func (b *tab) look(name string) {
	b.t.Helper()
	for _, screen := range []struct {
		name, scheme  string
		width, height int64
	}{{"phone", "dark", 375, 760}, {"desktop", "light", 1200, 760}} {
		b.do(chromedp.EmulateViewport(screen.width, screen.height))
		_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: screen.scheme}}})
		check(b.t, err)
		if fit := b.await(`[document.documentElement, ...document.querySelectorAll("dialog")].every((e) => e.scrollWidth <= e.clientWidth) ? "fits" : "no"`); fit != "fits" {
			b.t.Errorf("%s is too wide for a %s", name, screen.name)
		}
		if dir := os.Getenv("HUB_SCREENSHOTS"); dir != "" {
			picture, err := chromedp.Run(b.ctx, chromedp.FullScreenshot(100))
			check(b.t, err)
			check(b.t, os.WriteFile(filepath.Join(dir, name+"-"+screen.name+".png"), picture, 0o644))
		}
	}
}
