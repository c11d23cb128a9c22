// Package web_test drives the web view in headless Chromium, in a network namespace with no route out.
package web_test

import (
	"context"
	"flag"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/lab/netns"
	"github.com/metalrun/metalrun/internal/lab/postgres/pgtest"
	"github.com/metalrun/metalrun/test/harness"
)

var shots = flag.String("shots", "", "folder to save screenshots in")

func TestMain(m *testing.M) {
	if err := netns.Enter(); err != nil {
		log.Fatal(err)
	}
	pgtest.Main(m)
}

// browser is one tab on a site.
type browser struct {
	*harness.Site
	tab context.Context
}

func open(s *harness.Site) browser {
	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.WindowSize(1360, 1000), chromedp.WSURLReadTimeout(time.Minute))
	allocator, stop := chromedp.NewExecAllocator(s.Ctx, options...)
	tab, _ := chromedp.NewContext(allocator)
	s.Cleanup(stop)
	b := browser{s, tab}
	b.do(chromedp.EmulateViewport(1360, 860), chromedp.Navigate("http://"+s.APIAddr))
	return b
}

func (b browser) do(actions ...chromedp.Action[chromedp.Void]) {
	b.Helper()
	b.OK(chromedp.Do(b.tab, actions...))
}

func (b browser) eval(script string) string {
	b.Helper()
	return harness.Must(chromedp.Run(b.tab, chromedp.Evaluate[string]("String("+script+")")))(b)
}

// until waits for a script to be true.
func (b browser) until(format string, args ...any) {
	b.Helper()
	script := fmt.Sprintf(format, args...)
	for deadline := time.Now().Add(time.Minute); b.eval("!!("+script+")") != "true"; time.Sleep(25 * time.Millisecond) {
		if time.Now().After(deadline) {
			b.Fatalf("never true: %s\n%.3000s", script, b.eval("document.body.innerText"))
		}
	}
}

func (b browser) shows(texts ...string) {
	b.Helper()
	for _, text := range texts {
		b.until("document.body.innerText.includes(%q)", text)
	}
}

func (b browser) keys(keys string) {
	b.Helper()
	b.do(chromedp.KeyEvent(keys))
}

func (b browser) focus(selector string) {
	b.Helper()
	b.until("(e => e && (e.focus(), e == document.activeElement))(document.querySelector(%q))", selector)
}

// press uses the keyboard on the button or link that starts with a text.
func (b browser) press(text string) {
	b.Helper()
	b.until(`(e => e && (e.focus(), e == document.activeElement))`+
		`([...document.querySelectorAll("button, a:not(.cell)")].find(e => e.innerText.startsWith(%q)))`, text)
	b.keys(kb.Enter)
}

func (b browser) signIn(token string) {
	b.Helper()
	b.focus("input[type=password]")
	b.keys(token + kb.Enter)
}

func (b browser) visit(page string) {
	b.Helper()
	b.eval(fmt.Sprintf("location.hash = %q", "#/"+page))
}

func (b browser) shoot(name string) {
	if *shots != "" {
		picture := harness.Must(chromedp.Run(b.tab, chromedp.CaptureScreenshot()))(b)
		b.OK(os.WriteFile(filepath.Join(*shots, name+".png"), picture, 0o644))
	}
}

const cells = `document.querySelectorAll(".cell:not([hidden])").length`

func register(s *harness.Site, count int) {
	batch := &v1.BatchRegisterMachinesRequest{}
	for i := range count {
		rack := fmt.Sprintf("r%02d", i/40+1)
		batch.Machines = append(batch.Machines, &v1.Machine{
			MachineId: fmt.Sprintf("%s-u%02d", rack, i%40+1),
			Labels:    map[string]string{"rack": rack, "role": "worker"},
			Spec: &v1.MachineSpec{
				MacAddresses:     []string{fmt.Sprintf("0200%08x", i+1)},
				Serial:           fmt.Sprint("SN", 70000+i),
				Image:            "debian-12",
				TargetClusterRef: "prod",
			},
		})
	}
	harness.Must(s.Machines.BatchRegisterMachines(s.Ctx, batch))(s)
}
