package main

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"strings"
	"sync"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/prometheus/client_golang/prometheus/testutil/promlint"
)

// browser is a tab of headless Chromium.
type browser struct {
	*cluster
	tab context.Context
}

// openBrowser fails the test at any uncaught exception or breach of the page's content policy.
func (c *cluster) openBrowser(url string) browser {
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.NoSandbox, chromedp.WindowSize(1400, 1200), chromedp.WSURLReadTimeout(patience),
		// The browser is to reach nothing but the dashboard, whatever else it would call by itself.
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"), chromedp.Flag("no-proxy-server", true))
	process, stop := chromedp.NewExecAllocator(context.Background(), options...)
	tab, closeTab := chromedp.NewContext(process)
	console := chromedp.Console(tab)
	var reader sync.WaitGroup
	reader.Go(func() {
		for message, err := range console {
			if err != nil {
				return
			}
			if message.IsException() || strings.Contains(message.Text, "Content Security Policy") {
				c.t.Errorf("the page reported %v", message)
			}
		}
	})
	c.t.Cleanup(func() {
		closeTab()
		stop()
		reader.Wait()
	})
	c.must(chromedp.Do(tab, chromedp.Navigate(url)))
	return browser{c, tab}
}

func inBrowser[T any](b browser, action chromedp.Action[T]) T {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.tab, patience)
	defer cancel()
	value, err := chromedp.Run(ctx, action)
	b.must(err)
	return value
}

// text returns what a person can see of an element, with single spaces.
func (b browser) text(selector string) string {
	b.t.Helper()
	const script = `(node => node?.checkVisibility() ? node.innerText ?? node.textContent : "")(document.querySelector(%q))`
	return strings.Join(strings.Fields(inBrowser(b, chromedp.Evaluate[string](fmt.Sprintf(script, selector)))), " ")
}

func (b browser) see(selector, pattern string) {
	b.t.Helper()
	var text string
	defer func() {
		if b.t.Failed() {
			b.t.Logf("%s shows %q", selector, text)
		}
	}()
	b.until(selector+" shows "+pattern, func() bool { text = b.text(selector); return regexp.MustCompile(pattern).MatchString(text) })
}

func (b browser) press(label string) {
	b.t.Helper()
	button := fmt.Sprintf("button[aria-label=%q i]:enabled", label)
	b.see(button, ".")
	const script = `(box => [box.x + box.width / 2, box.y + box.height / 2])(document.querySelector(%q).getBoundingClientRect())`
	middle := inBrowser(b, chromedp.Evaluate[[2]float64](fmt.Sprintf(script, button)))
	inBrowser(b, chromedp.MouseClickXY(middle[0], middle[1]))
}

func TestDashboardShowsAFailureHeal(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	welcome := c.up("--no-mount")
	url := strings.TrimSpace(c.run("dashboard"))
	c.expectText(welcome, url)
	base, token, _ := strings.Cut(url, "#token=")
	if !strings.HasPrefix(base, "http://127.0.0.1:") {
		t.Fatalf("the dashboard is at %s", base)
	}
	const markup = "<img src=x onerror=alert(1)>"
	c.run("osd", "pool", "create", markup, "1")
	c.put(markup, markup, "text")
	c.run("bench", "data", "1", "write", "-b", "64k", "--no-cleanup")
	c.waitClean()

	b := c.openBrowser(base)
	b.see("#banner", "Locked")
	inBrowser(b, chromedp.Evaluate[string](fmt.Sprintf("location.hash = 'token=%s'", token)))
	b.see("#legend", `\b65 clean`)
	b.see("#pools", regexp.QuoteMeta(markup))

	// The flag holds the backfill still, so that it cannot end between two looks.
	c.run("osd", "set", "nobackfill")
	c.run("config", "set", "global", "mon_osd_down_out_interval", "600")
	b.press("kill osd.1")
	b.see("#legend", `D \d+ degraded`)
	b.see("#tree", `osd\.1 down, in ?out in \d+ s`)
	b.press("out osd.1")
	b.see("#legend", `b \d+ backfill wait`)
	b.see("#moves", `osd\.\d to osd\.\d: \d+ PGs`)
	b.see("#progress", `of [\d,]+ copies repaired`)
	c.run("osd", "unset", "nobackfill")
	b.see("#legend", `\b65 clean`)
	b.see("#timeline", `epoch \d+ [^:]*osd\.1 .*out`)
	c.expectMetrics(base, `shoal_osd_up\{host=".*",osd="osd.1"\} 0`, `shoal_pgs_in_state\{state="clean"\} 65`, `shoal_osd_write_duration_seconds_count\{.*\} [1-9]`)

	b.press("start osd.1")
	// The row is laid out anew when the OSD comes up, which would move the button from under the pointer.
	b.see("#tree", `osd\.1 up, out`)
	b.press("in osd.1")
	b.see("#tree", `osd\.1 up, in`)
	b.press("pull osd.2")
	b.see("#tree", `osd\.2 down, in ?pulled`)
	b.press("plug osd.2")
	b.see("#health", "HEALTH_OK")

	inBrowser(b, chromedp.Evaluate[any](`document.querySelector("#grids > :last-child canvas").focus() ?? true`))
	inBrowser(b, chromedp.KeyEvent("\r"))
	b.see("#pg", `PG 2\.0 active.*Why this primary.*Transitions.*peering.*Log.*`+regexp.QuoteMeta(markup))

	leader := c.status().Leader
	c.run("daemon", "kill", "mon."+leader)
	b.see("#quorum", `2 of 3 monitors, led by [^`+leader+`]`)
	second := c.status().Leader
	c.run("daemon", "kill", "mon."+second)
	b.see("#banner", "Lost the cluster.*shows how it was")
	c.run("daemon", "start", "mon."+second)
	b.see("#banner", "^$")

	for _, path := range c.logs() {
		if text, _ := os.ReadFile(path); strings.Contains(string(text), token) {
			t.Errorf("%s holds the token", path)
		}
	}
}

// expectMetrics applies the checks of `promtool check metrics`, and looks for every metric that the example alerts use.
func (c *cluster) expectMetrics(base string, patterns ...string) {
	c.t.Helper()
	response, err := (&http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: patience}).Get(base + "metrics")
	c.must(err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	c.must(err)
	text := string(body)
	if problems, err := promlint.New(strings.NewReader(text)).Lint(); err != nil || len(problems) > 0 {
		c.t.Errorf("the metrics have problems: %v, %v", problems, err)
	}
	for line := range strings.Lines(text) {
		if !strings.HasPrefix(line, "#") && !strings.HasPrefix(line, "shoal_") {
			c.t.Errorf("a metric lacks the prefix: %s", line)
		}
	}
	alerts, err := os.ReadFile("../../docs/alerts.yml")
	c.must(err)
	for _, pattern := range append(patterns, regexp.MustCompile(`shoal_\w+`).FindAllString(string(alerts), -1)...) {
		if !regexp.MustCompile(`(?m)^` + pattern).MatchString(text) {
			c.t.Errorf("no metric matches %s in:\n%s", pattern, text)
		}
	}
}
