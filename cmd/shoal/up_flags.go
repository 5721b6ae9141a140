package main

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"unsafe"

	"github.com/spf13/cobra"

	"shoal/cluster/auth"
	"shoal/cmd/shoal/internal/node"
	"shoal/cmd/shoal/internal/units"
)

const (
	// minDiskSize leaves room for an OSD's journal segments and index.
	minDiskSize  = 64 << 20
	maxTokenSize = 16 << 10
)

type upFlags struct {
	detach, noMount  bool
	mount, dashboard string
	osds, monitors   int
	diskSize         units.Size
	disks, peers     []string
	listen           string
	token, tokenFile string
	gateways         node.Gateways
}

func (f *upFlags) register(command *cobra.Command) {
	flags := command.Flags()
	flags.SortFlags = false
	flags.BoolVarP(&f.detach, "detach", "d", false, "return once the mount is usable, and leave the daemons running")
	flags.StringVar(&f.mount, "mount", "", "mount at `PATH` (default DIR/mnt)")
	flags.BoolVar(&f.noMount, "no-mount", false, "run without a mount; --no-mount=false brings it back")
	flags.StringArrayVar(&f.disks, "disk", nil, "make the empty directory `PATH` an OSD; more paths may follow")
	flags.StringVar(&f.listen, "listen", "", fmt.Sprintf("serve other machines at `ADDR`: an IP address or an interface, with the monitor's port if not %d", node.DefaultPort))
	flags.StringVar(&f.token, "join", "", "join the cluster that made `TOKEN`; - reads it from standard input")
	flags.StringVar(&f.tokenFile, "join-file", "", "read that token from `FILE`")
	flags.StringArrayVar(&f.peers, "peer", nil, "look for a monitor at `ADDR` too, when all have new addresses")
	flags.StringVar(&f.dashboard, "dashboard", "", "serve the dashboard at `ADDR`, or off, or on (default: a free loopback port)")
	flags.StringVar(&f.gateways.S3, "s3", "", "serve S3 at `ADDR`, or off")
	flags.StringVar(&f.gateways.S3Cert, "s3-cert", "", "serve S3 over TLS, with the PEM certificate in `FILE`, or off")
	flags.StringVar(&f.gateways.S3Key, "s3-key", "", "that certificate's key is in `FILE`")
	flags.StringVar(&f.gateways.NBD, "nbd", "", "serve volumes over NBD at `ADDR`, or at the path of a Unix socket, or off")
	flags.IntVar(&f.osds, "osds", node.DefaultOSDs, "give a new trial cluster `N` OSDs")
	flags.IntVar(&f.monitors, "mons", node.DefaultMonitors, "give a new cluster `N` monitors; one made with --disk starts with 1")
	flags.Var(&f.diskSize, "disk-size", "use at most this much of each disk; 0 is all of it")
	for _, pair := range [][]string{{"mount", "no-mount"}, {"osds", "disk"}, {"osds", "join", "join-file"}, {"mons", "join", "join-file"}} {
		command.MarkFlagsMutuallyExclusive(pair...)
	}
}

func (f *upFlags) wishes(given func(flag string) bool, moreDisks []string) (wishes node.Wishes, err error) {
	switch {
	case f.osds < 1 || f.osds > node.MaxTrialOSDs:
		return wishes, usagef("--osds cannot be %d: a trial cluster has 1 to %d", f.osds, node.MaxTrialOSDs)
	case f.monitors < 1 || f.monitors > node.MaxMonitors:
		return wishes, usagef("--mons cannot be %d: a cluster has 1 to %d", f.monitors, node.MaxMonitors)
	case f.diskSize != 0 && f.diskSize < minDiskSize:
		return wishes, usagef("--disk-size cannot be %s: a disk needs at least %s", f.diskSize, units.Size(minDiskSize))
	}
	for flag, addrs := range map[string][]string{"listen": {f.listen}, "dashboard": {f.dashboard}, "peer": f.peers} {
		for _, addr := range addrs {
			if err := node.CheckAddress(addr); err != nil && given(flag) {
				return wishes, usagef("--%s: %w", flag, err)
			}
		}
	}
	wishes.Listen, wishes.Peers, wishes.Dashboard = f.listen, f.peers, f.dashboard
	if wishes.Gateways, err = f.gatewayWishes(given); err != nil {
		return wishes, err
	}
	if given("osds") {
		wishes.OSDs = f.osds
	}
	if given("mons") {
		wishes.Monitors = f.monitors
	}
	if given("disk-size") {
		wishes.DiskSize = (*uint64)(&f.diskSize)
	}
	if given("no-mount") {
		wishes.NoMount = &f.noMount
	}
	for _, disk := range slices.Concat(f.disks, moreDisks) {
		path, err := absolutePath(disk)
		if err != nil {
			return wishes, err
		}
		wishes.Disks = append(wishes.Disks, path)
	}
	if given("join") || given("join-file") {
		if wishes.Token, err = f.readToken(given("join-file")); err != nil {
			return wishes, err
		}
	}
	if given("mount") {
		wishes.Mount, err = absolutePath(f.mount)
	}
	return wishes, err
}

func (f *upFlags) gatewayWishes(given func(flag string) bool) (wishes node.Gateways, err error) {
	wishes = f.gateways
	addrs, paths := map[string]string{"s3": wishes.S3, "nbd": wishes.NBD}, map[string]*string{"s3-cert": &wishes.S3Cert, "s3-key": &wishes.S3Key}
	if wishes.S3Cert == node.GatewayOff {
		delete(paths, "s3-cert")
	}
	if given("s3-key") != (given("s3-cert") && wishes.S3Cert != node.GatewayOff) {
		return wishes, usagef("give --s3-cert FILE and --s3-key FILE together, or --s3-cert off alone")
	}
	if socket, marked := strings.CutPrefix(wishes.NBD, "unix:"); marked || strings.Contains(socket, "/") && !strings.Contains(socket, "://") {
		wishes.NBD, paths["nbd"] = socket, &wishes.NBD
		delete(addrs, "nbd")
	}
	for flag, addr := range addrs {
		if err := node.CheckAddress(addr); err != nil && given(flag) {
			return wishes, usagef("--%s: %w", flag, err)
		}
	}
	for flag, path := range paths {
		if given(flag) {
			if *path, err = absolutePath(*path); err != nil {
				return wishes, fmt.Errorf("--%s: %w", flag, err)
			}
		}
	}
	return wishes, nil
}

func (f *upFlags) readToken(fromFile bool) (*auth.Token, error) {
	var source io.Reader = os.Stdin
	switch {
	case fromFile:
		file, err := os.Open(f.tokenFile)
		if err != nil {
			return nil, fmt.Errorf("cannot read the token: %w", err)
		}
		defer file.Close()
		source = file
	case f.token != "-":
		source = strings.NewReader(strings.Clone(f.token))
		hideArgument(f.token)
	case isTerminal(os.Stdin):
		note("Paste the token, then press Enter and Ctrl-D.")
	}
	text, err := io.ReadAll(io.LimitReader(source, maxTokenSize))
	if err != nil {
		return nil, fmt.Errorf("cannot read the token: %w", err)
	}
	return auth.ParseToken(strings.TrimSpace(string(text)))
}

// hideArgument overwrites the value of --join in this process's command line, which other users can list
// for as long as it runs. The strings of os.Args are that very memory.
func hideArgument(secret string) {
	for index, arg := range os.Args[1:] {
		if secret != "" && (arg == "--join="+secret || (arg == secret && os.Args[index] == "--join")) {
			shown := unsafe.Slice(unsafe.StringData(arg), len(arg))[len(arg)-len(secret):]
			copy(shown, strings.Repeat("x", len(shown)))
			return
		}
	}
}

// absolutePath refuses the empty path, which an unset shell variable would turn into the working directory.
func absolutePath(path string) (string, error) {
	if path == "" {
		return "", usagef("the path is empty")
	}
	return filepath.Abs(path)
}
