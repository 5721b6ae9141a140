package node

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"shoal/cluster/client"
	"shoal/cmd/shoal/internal/supervisor"
	"shoal/fs"
	"shoal/fs/nbd"
	"shoal/fs/s3"
)

const (
	s3Name  = "s3"
	nbdName = "nbd"
	// GatewayOff is the wish to run a gateway no longer, or as S3Cert to serve S3 without TLS.
	GatewayOff = "off"
	// The ports of an address that names none. That of NBD is registered for it.
	defaultS3Port  = 7480
	defaultNBDPort = 10809
	// maxSocketPath is the kernel's bound on the path of a Unix socket.
	maxSocketPath = 107
	// gatewayFlushPatience leaves a stopping gateway the rest of its grace for its clients.
	gatewayFlushPatience = daemonGrace / 3
)

// Gateways says where the S3 and NBD servers listen. An empty address means that there is none; as a wish, it
// means no change.
type Gateways struct {
	S3 string `json:"s3,omitempty"`
	// S3Cert and S3Key are the files for TLS, if S3 has that. They outlast any change of S3, even to none.
	S3Cert string `json:"s3_cert,omitempty"`
	S3Key  string `json:"s3_key,omitempty"`
	// NBD may be the absolute path of a Unix socket.
	NBD string `json:"nbd,omitempty"`
}

// follow takes on the wishes, after trying what can be tried without starting.
func (g *Gateways) follow(wishes Gateways) (err error) {
	if wishes.S3 != "" {
		if g.S3, err = placeGateway(wishes.S3, g.S3, defaultS3Port); err != nil {
			return fmt.Errorf("--s3: %w", err)
		}
	}
	if wishes.S3Cert == GatewayOff {
		g.S3Cert, g.S3Key = "", ""
	} else if wishes.S3Cert != "" {
		if g.S3 == "" {
			return errors.New("--s3-cert is for the S3 server: start one with --s3 ADDR")
		}
		g.S3Cert, g.S3Key = wishes.S3Cert, wishes.S3Key
		if _, err := g.certificate(); err != nil {
			return err
		}
	}
	if wishes.NBD != "" {
		if g.NBD, err = placeGateway(wishes.NBD, g.NBD, defaultNBDPort); err != nil {
			return fmt.Errorf("--nbd: %w", err)
		}
	}
	return nil
}

// placeGateway gives an address its port. Port 0 becomes a free one for good, since clients reconnect to it.
func placeGateway(wish, present string, defaultPort int) (string, error) {
	if wish == GatewayOff {
		return "", nil
	}
	addr := wish
	if !filepath.IsAbs(wish) {
		host, port, err := splitAddress(wish)
		if err != nil {
			return "", err
		}
		if _, _, err := net.SplitHostPort(wish); err != nil {
			port = defaultPort
		}
		if addr = net.JoinHostPort(host, strconv.Itoa(port)); port == 0 {
			if was, _, err := net.SplitHostPort(present); err == nil && was == host {
				return present, nil
			}
			addrs, err := freeAddrs(host, 1)
			if err != nil {
				return "", err
			}
			addr = addrs[0]
		}
	}
	if addr == present {
		return addr, nil
	}
	listener, err := listenAt(addr)
	if err != nil {
		return "", err
	}
	return addr, listener.Close()
}

// listenAt makes a Unix socket that only this user can reach, in place of one that a killed server left.
func listenAt(addr string) (net.Listener, error) {
	if !filepath.IsAbs(addr) {
		return net.Listen("tcp", addr)
	}
	if len(addr) > maxSocketPath {
		return nil, fmt.Errorf("the path of a socket has at most %d bytes, and %q has %d", maxSocketPath, addr, len(addr))
	}
	if info, err := os.Lstat(addr); err == nil && info.Mode().Type() == os.ModeSocket {
		if other, err := net.Dial("unix", addr); err == nil {
			other.Close()
		} else {
			_ = os.Remove(addr)
		}
	}
	return (&net.ListenConfig{Control: restrictSocket}).Listen(context.Background(), "unix", addr)
}

// restrictSocket sets the mode that the socket's file is made with.
func restrictSocket(_, _ string, socket syscall.RawConn) (err error) {
	controlErr := socket.Control(func(descriptor uintptr) { err = syscall.Fchmod(int(descriptor), 0o600) })
	return cmp.Or(controlErr, err)
}

func (g Gateways) certificate() (tls.Certificate, error) {
	pair, err := tls.LoadX509KeyPair(g.S3Cert, g.S3Key)
	if err != nil {
		return pair, fmt.Errorf("cannot use %q and %q for TLS (%w): --s3-cert and --s3-key take PEM files, and --s3-cert off serves plain HTTP", g.S3Cert, g.S3Key, err)
	}
	return pair, nil
}

// URLs returns how clients name the gateways, or "" for one that is not run.
func (g Gateways) URLs() (s3URL, nbdURL string) {
	if g.S3 != "" {
		if s3URL = "http://" + g.S3; g.S3Cert != "" {
			s3URL = "https://" + g.S3
		}
	}
	switch {
	case filepath.IsAbs(g.NBD):
		nbdURL = "nbd+unix:///POOL/NAME?socket=" + g.NBD
	case isLoopback(g.NBD) || strings.HasPrefix(g.NBD, "localhost:"):
		nbdURL = "nbd://" + g.NBD + "/POOL/NAME"
	case g.NBD != "":
		nbdURL = "nbds://" + g.NBD + "/POOL/NAME"
	}
	return s3URL, nbdURL
}

func (g Gateways) addr(name string) string {
	return map[string]string{s3Name: g.S3, nbdName: g.NBD}[name]
}

func (n *node) addGateways() (daemons []*supervisor.Daemon, err error) {
	for _, name := range []string{s3Name, nbdName} {
		spec := n.spec(name, "", frontEndStage)
		if spec.Addr = n.settings().addr(name); spec.Addr == "" {
			continue
		}
		daemon, err := n.daemons.Add(spec)
		if err != nil {
			return nil, err
		}
		daemons = append(daemons, daemon)
	}
	return daemons, nil
}

// serveGateway listens before it has a quorum, so that clients wait as they do for unreachable data.
func (d Dir) serveGateway(ctx context.Context, settings *Settings, name string, process Process) error {
	listener, err := listenAt(settings.addr(name))
	if err != nil {
		return fmt.Errorf("%w: choose another address with `shoal up --%s ADDR`", err, name)
	}
	defer listener.Close()
	var secured *tls.Config
	if name == s3Name && settings.S3Cert != "" {
		pair, err := settings.certificate()
		if err != nil {
			return err
		}
		secured = &tls.Config{Certificates: []tls.Certificate{pair}}
	}
	var config client.Config
	var cluster *client.Client
	err = d.untilQuorum(ctx, process, func(present *Settings) (err error) {
		if config, err = d.ClientConfig(present, process.Logger); err == nil {
			cluster, err = Connect(ctx, config)
		}
		return err
	})
	if err != nil {
		return err
	}
	defer cluster.Close()
	go cluster.FollowLevel(ctx, name, process.Level, process.Logger)

	files := fs.New(cluster, fs.Options{Gateway: true, ReadOnly: cluster.Rights().ReadOnly, Logger: process.Logger})
	process.Ready(settings.addr(name))
	if name == s3Name {
		err = s3.Serve(ctx, listener, s3.Config{Files: files, Keys: cluster.Monitors(), TLS: secured, Logger: process.Logger})
	} else {
		err = nbd.Serve(ctx, listener, nbd.Config{Files: files, Credential: config.Credential, Map: cluster.Map, Logger: process.Logger})
	}
	limited, cancel := context.WithTimeout(context.WithoutCancel(ctx), gatewayFlushPatience)
	defer cancel()
	return cmp.Or(err, files.Close(limited))
}
