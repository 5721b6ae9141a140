package node

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"os"
	"regexp"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"shoal/cluster/client"
	"shoal/cluster/explain"
	"shoal/cluster/osdmap"
	"shoal/cmd/shoal/internal/pgfacts"
	"shoal/cmd/shoal/internal/supervisor"
	"shoal/monitor/dashboard"
)

// pathPatience bounds the search for affected files, which a PG's page repeats while it is open.
const pathPatience = 3 * time.Second

// tokenShape is what survives in the fragment of a URL, and is long enough not to be guessed.
var tokenShape = regexp.MustCompile(`^[\w-]{26,256}$`)

// dashboardToken returns the dashboard's secret. It makes one if the file is absent or was cut short.
func (d Dir) dashboardToken() (string, error) {
	path := d.Path("keys", "dashboard.token")
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return "", fmt.Errorf("cannot open the dashboard's token: %w", err)
	}
	defer file.Close()
	if err := unix.Flock(int(file.Fd()), unix.LOCK_EX); err != nil {
		return "", err
	}
	stored, err := os.ReadFile(path)
	if token := strings.TrimSpace(string(stored)); err != nil || tokenShape.MatchString(token) {
		return token, err
	}
	token := rand.Text()
	if err := errors.Join(os.WriteFile(path, []byte(token+"\n"), 0o600), file.Sync()); err != nil {
		return "", fmt.Errorf("cannot store the dashboard's token: %w", err)
	}
	return token, nil
}

// DashboardURL returns the address to open in a browser, which holds the token.
func (d Dir) DashboardURL(addr string) (string, error) {
	token, err := d.dashboardToken()
	if err != nil {
		return "", err
	}
	if host, port, _ := net.SplitHostPort(addr); host == "" || net.ParseIP(host).IsUnspecified() {
		addr = net.JoinHostPort("localhost", port)
	}
	return "http://" + addr + "/#token=" + token, nil
}

func (d Dir) serveDashboard(ctx context.Context, settings *Settings, process Process) error {
	token, err := d.dashboardToken()
	if err != nil {
		return err
	}
	listener, err := net.Listen("tcp", settings.Dashboard)
	if err != nil {
		return fmt.Errorf("%w: choose another address with `shoal up --dashboard ADDR`", err)
	}
	host, _, _ := net.SplitHostPort(settings.Dashboard)
	process.Ready(listener.Addr().String())
	return dashboard.Serve(ctx, listener, dashboard.Config{
		Token: token, HostName: host, Machine: drills{d}, Logger: process.Logger,
		Facts: pgfacts.Gather,
		AddPaths: func(ctx context.Context, cluster *client.Client, facts *explain.Facts) {
			pgfacts.AddPaths(ctx, cluster, facts, pathPatience)
		},
		Cluster: func() (client.Config, error) {
			// The monitors may have moved since this process started.
			present, err := d.Load()
			if err != nil {
				return client.Config{}, err
			}
			return d.ClientConfig(present, process.Logger)
		},
	})
}

// drills passes the dashboard's buttons on to the supervisor.
type drills struct{ dir Dir }

func (m drills) OSDs(ctx context.Context) (map[osdmap.OSDID]dashboard.LocalOSD, error) {
	reply, err := m.dir.Ask(ctx, List, "")
	osds := map[osdmap.OSDID]dashboard.LocalOSD{}
	for _, daemon := range reply.Daemons {
		if id, err := osdmap.ParseOSDID(daemon.Name); err == nil {
			osds[id] = dashboard.LocalOSD{Stopped: daemon.State == supervisor.Stopped, Pulled: daemon.Fault == FaultPulled}
		}
	}
	return osds, err
}

func (m drills) Drill(ctx context.Context, drill dashboard.Drill, osd osdmap.OSDID) error {
	verbs := map[dashboard.Drill]Verb{dashboard.Kill: Kill, dashboard.Start: Start, dashboard.Pull: Pull, dashboard.Plug: Plug}
	reply, err := m.dir.Ask(ctx, verbs[drill], osd.String())
	return errors.Join(err, reply.Err())
}
