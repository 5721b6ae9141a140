// Package dashboard serves a cluster's web page, the data behind it, and its Prometheus metrics.
//
// The page is embedded, and is plain HTML, CSS and JavaScript with no build step. It holds no data, so it is
// served to anyone; everything under /api needs the token. docs/watching.md lists the routes.
package dashboard

import (
	"context"
	"embed"
	"encoding/json"
	"errors"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"golang.org/x/net/netutil"

	"shoal/cluster/client"
	"shoal/cluster/explain"
	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/monitor/live"
)

const (
	maxConnections = 128
	maxHeaderBytes = 16 << 10
	// requestPatience bounds reading a request, acting on it, and writing the answer.
	requestPatience = 12 * time.Second
	// connectPatience outlasts an election.
	connectPatience = 4 * time.Second
	minTokenLength  = 16
)

//go:embed page
var embedded embed.FS

// Config says how to run a dashboard.
type Config struct {
	// Cluster returns the way to the cluster. It is first called when a request needs it.
	Cluster func() (client.Config, error)
	// Token is the secret that data and drills need. It has at least 16 characters.
	Token string
	// HostName, unless empty, is a name to answer to besides localhost and IP addresses.
	HostName string
	// Machine carries out the drills on this machine's OSDs. Without it, only out and in work.
	Machine Machine
	// Facts gathers what the explanation of a PG rests on.
	Facts func(context.Context, *client.Client, osdmap.PGID) (explain.Facts, error)
	// AddPaths, unless nil, searches for the files that the facts' objects belong to. Its outcome is used for a minute.
	AddPaths func(context.Context, *client.Client, *explain.Facts)
	// Logger may be nil.
	Logger *slog.Logger
}

type server struct {
	Config
	paths knownPaths

	mu       sync.Mutex
	client   *client.Client
	observer *live.Observer
}

// Serve answers requests until the context ends, and closes the listener.
func Serve(ctx context.Context, listener net.Listener, config Config) error {
	defer listener.Close()
	if len(config.Token) < minTokenLength {
		return errors.New("the dashboard's token is too short to keep anyone out")
	}
	if config.Logger == nil {
		config.Logger = slog.New(slog.DiscardHandler)
	}
	s := &server{Config: config, paths: knownPaths{byPG: map[osdmap.PGID]foundPaths{}}}
	defer s.disconnect()
	web := &http.Server{
		Handler: s.routes(), BaseContext: func(net.Listener) context.Context { return ctx },
		ReadTimeout: requestPatience, WriteTimeout: 2 * requestPatience, IdleTimeout: time.Minute, MaxHeaderBytes: maxHeaderBytes,
		ErrorLog: slog.NewLogLogger(config.Logger.Handler(), slog.LevelWarn),
	}
	defer context.AfterFunc(ctx, func() { web.Close() })()
	if err := web.Serve(netutil.LimitListener(listener, maxConnections)); ctx.Err() == nil {
		return err
	}
	return nil
}

func (s *server) routes() http.Handler {
	page, _ := fs.Sub(embedded, "page")
	routes := http.NewServeMux()
	routes.Handle("GET /", http.FileServerFS(page))
	routes.Handle("GET /metrics", s.openOnLoopback(http.HandlerFunc(s.metrics)))
	routes.Handle("GET /api/snapshot", s.api(s.snapshot))
	routes.Handle("GET /api/pg/{pgid}", s.api(s.story))
	routes.Handle("POST /api/osd/{osd}/{drill}", s.api(s.drill))
	return s.sameSite(routes)
}

// connect returns the connection to the cluster, making it if need be. Once made it follows the leader by itself.
func (s *server) connect(ctx context.Context) (*client.Client, *live.Observer, error) {
	ctx, cancel := context.WithTimeout(ctx, connectPatience)
	defer cancel()
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.client == nil {
		config, err := s.Cluster()
		if err != nil {
			return nil, nil, err
		}
		connected, err := client.Connect(ctx, config)
		if err != nil {
			return nil, nil, err
		}
		s.client, s.observer = connected, live.NewObserver(connected.Monitors())
	}
	return s.client, s.observer, nil
}

func (s *server) disconnect() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.client != nil {
		s.client.Close()
	}
	s.Cluster = func() (client.Config, error) { return client.Config{}, client.ErrClosed }
}

func (s *server) observe(ctx context.Context) (*live.Snapshot, error) {
	_, observer, err := s.connect(ctx)
	if err != nil {
		return nil, err
	}
	return observer.Snapshot(ctx)
}

// mistake is an error in a request.
type mistake struct {
	error
	status int
}

// api makes a route that needs the token and answers in JSON.
func (s *server) api(answer func(context.Context, *http.Request) (any, error)) http.Handler {
	return s.withToken(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithTimeout(r.Context(), requestPatience)
		defer cancel()
		value, err := answer(ctx, r)
		wrong, isMistake := errors.AsType[mistake](err)
		switch {
		case err == nil:
			reply(w, http.StatusOK, value)
		case isMistake:
			refuse(w, wrong.status, err.Error())
		case errors.Is(err, monclient.ErrDenied):
			refuse(w, http.StatusForbidden, err.Error())
		default:
			refuse(w, http.StatusServiceUnavailable, err.Error())
		}
	}))
}

func reply(w http.ResponseWriter, status int, value any) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(value) // It fails only when the viewer has gone.
}

func refuse(w http.ResponseWriter, status int, reason string) {
	reply(w, status, map[string]string{"error": reason})
}

func (s *server) snapshot(ctx context.Context, _ *http.Request) (any, error) {
	snapshot, err := s.observe(ctx)
	if err != nil {
		return nil, err
	}
	return struct {
		*live.Snapshot
		Local map[osdmap.OSDID]LocalOSD `json:"local"`
	}{snapshot, s.localOSDs(ctx)}, nil
}

// story answers with a PG's explanation, and with its primary's own account if that answers.
func (s *server) story(ctx context.Context, r *http.Request) (any, error) {
	pg, err := osdmap.ParsePGID(r.PathValue("pgid"))
	if err != nil {
		return nil, mistake{err, http.StatusBadRequest}
	}
	cluster, _, err := s.connect(ctx)
	if err != nil {
		return nil, err
	}
	if !cluster.Map().HasPG(pg) {
		return nil, mistake{errors.New("there is no PG " + pg.String()), http.StatusNotFound}
	}
	facts, err := s.Facts(ctx, cluster, pg)
	if err != nil {
		return nil, err
	}
	if s.AddPaths != nil {
		s.paths.fill(ctx, &facts, time.Now(), func() { s.AddPaths(ctx, cluster, &facts) })
	}
	return map[string]any{"explanation": explain.Explain(facts), "query": facts.Query}, nil
}
