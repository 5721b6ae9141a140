package dashboard

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"testing"

	"shoal/cluster/client"
	"shoal/cluster/osdmap"
)

const testToken = "0123456789abcdefghijklmnop"

type recordingMachine struct{ drills int }

func (*recordingMachine) OSDs(context.Context) (map[osdmap.OSDID]LocalOSD, error) {
	return map[osdmap.OSDID]LocalOSD{1: {}}, nil
}

func (m *recordingMachine) Drill(context.Context, Drill, osdmap.OSDID) error {
	m.drills++
	return nil
}

func TestWhoIsAnswered(t *testing.T) {
	const (
		token = "Authorization=Bearer " + testToken
		kill  = "POST /api/osd/1/kill"
		away  = "From=192.0.2.7:1000" // Only written into a request that is handed to the handler.
	)
	cases := []struct {
		request string
		headers []string
		status  int
	}{
		{"GET /", nil, 200},
		{"GET /", []string{"Sec-Fetch-Site=cross-site", "Sec-Fetch-Mode=navigate"}, 200},
		{"GET /main.js", []string{"Sec-Fetch-Site=cross-site"}, 403},
		{"GET /", []string{"Host=other.example"}, 421},
		{"GET /api/snapshot", nil, 401},
		{"GET /api/snapshot?token=" + testToken, nil, 401},
		{"GET /api/pg/1.0", nil, 401},
		{"GET /api/snapshot", []string{token}, 503},
		{"GET /api/pg/nonsense", []string{token}, 400},
		{"GET /metrics", nil, 200},
		{"GET /metrics", []string{away}, 401},
		{"GET /metrics", []string{away, token}, 200},
		{"GET /metrics", []string{"Host=other.example:7000"}, 421},
		{"GET /metrics", []string{"Origin=http://other.example"}, 403},
		{kill, nil, 401},
		{kill, []string{token + "x"}, 401},
		{kill, []string{"Authorization=Bearer "}, 401},
		{kill, []string{token}, 200},
		{kill, []string{token, "Origin=http://127.0.0.1:7000", "Sec-Fetch-Site=same-origin"}, 200},
		{kill, []string{token, "Host=localhost:9"}, 200},
		{kill, []string{token, "Host=[::1]:9"}, 200},
		{kill, []string{token, "Host=Storage.example:7000"}, 200},
		{kill, []string{token, "Origin=http://127.0.0.1:7001"}, 403},
		{kill, []string{token, "Origin=null"}, 403},
		{kill, []string{token, "Sec-Fetch-Site=same-site"}, 403},
		{kill, []string{token, "Host=127.0.0.1.other.example", "Origin=http://127.0.0.1.other.example"}, 421},
		{"GET /api/osd/1/kill", []string{token}, 404},
		{"POST /api/osd/2/kill", []string{token}, 404},
		{"POST /api/osd/1/melt", []string{token}, 404},
		{"POST /api/osd/mon.a/kill", []string{token}, 400},
	}
	for _, test := range cases {
		machine := new(recordingMachine)
		s := &server{Config: Config{
			Token: testToken, HostName: "storage.example", Machine: machine, Logger: slog.New(slog.DiscardHandler),
			Cluster: func() (client.Config, error) { return client.Config{}, errors.New("there is no cluster") },
		}}
		method, path, _ := strings.Cut(test.request, " ")
		request := httptest.NewRequest(method, "http://127.0.0.1:7000"+path, nil)
		request.RemoteAddr = "127.0.0.1:1000"
		for _, header := range test.headers {
			switch name, value, _ := strings.Cut(header, "="); name {
			case "Host":
				request.Host = value
			case "From":
				request.RemoteAddr = value
			default:
				request.Header.Set(name, value)
			}
		}
		response := httptest.NewRecorder()
		s.routes().ServeHTTP(response, request)
		if drilled := method == http.MethodPost && test.status == 200; response.Code != test.status || drilled != (machine.drills == 1) {
			t.Errorf("%s %q: status %d and %d drills, want %d: %s", test.request, test.headers, response.Code, machine.drills, test.status, response.Body)
		}
		if path == "/metrics" && test.status == 200 && !strings.Contains(response.Body.String(), "\nshoal_up 0\n") {
			t.Errorf("with no cluster the metrics are:\n%s", response.Body)
		}
	}
}

func TestPageParsesNoMarkupAndNamesNoOtherSite(t *testing.T) {
	forbidden := regexp.MustCompile(`innerHTML|outerHTML|insertAdjacentHTML|document\.write|eval\(|https?://`)
	names, _ := fs.Glob(embedded, "page/*")
	if len(names) == 0 {
		t.Fatal("no page is embedded")
	}
	for _, name := range names {
		text, _ := fs.ReadFile(embedded, name)
		if found := forbidden.FindString(strings.ReplaceAll(string(text), "http://www.w3.org/2000/svg", "")); found != "" {
			t.Errorf("%s has %q", name, found)
		}
	}
}
