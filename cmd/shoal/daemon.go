package main

import (
	"cmp"
	"context"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cmd/shoal/internal/display"
	"shoal/cmd/shoal/internal/node"
	"shoal/cmd/shoal/internal/supervisor"
)

func (a *app) daemonCommand() *cobra.Command {
	order := func(verb node.Verb, short string) *cobra.Command {
		return leaf(string(verb)+" NAME", short, "shoal daemon "+string(verb)+" osd.1", func(ctx context.Context, args []string) error {
			name := args[0]
			if id, err := osdmap.ParseOSDID(name); err == nil {
				name = id.String()
			}
			reply, err := a.dir.Ask(ctx, verb, name)
			if err := conclude(reply, err); err != nil {
				return err
			}
			daemon := reply.Daemons[0]
			return a.report(daemon, func() { a.line("%s is %s", daemon.Name, daemon.State) })
		})
	}
	return group("daemon", "List, stop, kill and start this machine's processes",
		leaf("ls", "List the daemons", "shoal daemon ls -f json", a.listDaemons),
		order(node.Stop, "Stop a daemon cleanly; it stays down until it is started"),
		order(node.Kill, "Send a daemon SIGKILL; it stays down until it is started"),
		order(node.Start, "Start a daemon, and wait until it is ready"))
}

func (a *app) listDaemons(ctx context.Context, _ []string) error {
	reply, err := a.dir.Ask(ctx, node.List, "")
	if err := conclude(reply, err); err != nil {
		return err
	}
	return a.report(orEmpty(reply.Daemons), func() {
		table := display.NewTable(a.out, "NAME", "PID", "STATE", "ADDR", "PATH")
		for _, daemon := range reply.Daemons {
			pid := "-"
			if daemon.PID != 0 {
				pid = strconv.Itoa(daemon.PID)
			}
			table.Row(daemon.Name, pid, daemon.State, cmp.Or(daemon.Addr, "-"), display.Name(cmp.Or(daemon.Path, "-")))
		}
		table.End()
		for _, daemon := range reply.Daemons {
			if daemon.Error != "" {
				a.line("%s last failed: %s", daemon.Name, daemon.Error)
			}
		}
	})
}

// glanceAtDaemons lists the daemons for a report that stands without them if the supervisor is slow.
func (a *app) glanceAtDaemons(ctx context.Context) []supervisor.Status {
	ctx, cancel := context.WithTimeout(ctx, node.GlancePatience)
	defer cancel()
	reply, _ := a.dir.Ask(ctx, node.List, "")
	return reply.Daemons
}

// noteAbsentMonitors adds what the supervisor knows to the news that there is no quorum.
func (a *app) noteAbsentMonitors() {
	for _, daemon := range a.glanceAtDaemons(context.Background()) {
		switch {
		case !strings.HasPrefix(daemon.Name, "mon.") || daemon.State == supervisor.Running:
		case daemon.Error != "":
			note("%s keeps failing: %s", daemon.Name, daemon.Error)
		default:
			note("%s is %s: run `shoal daemon start %[1]s`", daemon.Name, daemon.State)
		}
	}
}

// addLocalChecks adds to a status what only this machine's supervisor knows: why a daemon is not running.
func (a *app) addLocalChecks(ctx context.Context, status *monclient.Status) {
	var failing []monclient.Message
	for _, daemon := range a.glanceAtDaemons(ctx) {
		// One death is a crash, which the restart mends. A second says that the daemon cannot start.
		if (daemon.Failures > 1 || daemon.Fault != "") && daemon.State != supervisor.Stopped {
			failing = append(failing, monclient.Message{Message: daemon.Name + ": " + daemon.Error})
		}
	}
	if failing == nil {
		return
	}
	if status.Health.Status == monclient.HealthOK {
		status.Health.Status = monclient.HealthWarn
	}
	if status.Health.Checks == nil {
		status.Health.Checks = make(map[string]monclient.Check)
	}
	var causes []string
	for _, message := range failing {
		causes = append(causes, message.Message)
	}
	status.Health.Checks["DAEMON_FAILING"] = monclient.Check{
		Severity: monclient.HealthWarn,
		Summary:  monclient.Summary{Message: "cannot start " + strings.Join(causes, "; nor "), Count: int64(len(failing))},
		Detail:   failing,
		Advice:   "Mend the cause and the daemon starts by itself; the logs are in " + a.dir.Path("logs") + ".",
	}
}
