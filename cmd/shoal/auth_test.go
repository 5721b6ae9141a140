package main

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/pem"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"shoal/cluster/auth"
)

func (c *cluster) makeKey(name string, flags ...string) string {
	c.t.Helper()
	path := filepath.Join(c.scratch, name+".key")
	c.run(append([]string{"auth", "create", name, "--out", path}, flags...)...)
	return path
}

func TestCredentialsAreRefusedWithAReason(t *testing.T) {
	t.Parallel()
	c := startCluster(t, "--osds", "1", "--mons", "1", "--no-mount")
	c.run("osd", "pool", "create", "other", "8", "--size", "1")
	c.put("data", "kept", "content")
	source := filepath.Join(c.scratch, "source")
	c.write(source, "overwritten")
	reader, scoped := c.makeKey("reader", "--read-only"), c.makeKey("scoped", "--pool", "other")
	// Nothing below may depend on the first machine's directory.
	elsewhere := &cluster{t: t, scratch: c.scratch, dir: filepath.Join(c.scratch, "nowhere"), binary: binary}
	addresses := loadKey(c, reader).Monitors()

	// No certificate.
	elsewhere.refuse(exitFailure, "no usable credential", "--key", filepath.Join(c.scratch, "absent.key"), "status")
	for _, address := range []string{addresses[0], c.daemon("osd.0").Addr} {
		conn, err := tls.Dial("tcp", address, &tls.Config{InsecureSkipVerify: true})
		c.must(err)
		if _, err = conn.Read(make([]byte, 1)); err == nil || !strings.Contains(err.Error(), "certificate required") {
			t.Errorf("with no certificate, %s gave %v", address, err)
		}
		conn.Close()
	}

	// Another cluster's certificate.
	authority, err := auth.NewAuthority("another")
	c.must(err)
	foreign, err := authority.Issue(auth.Identity{Role: auth.Admin, Name: "admin"})
	c.must(err)
	c.must(foreign.SetMonitors(addresses))
	c.must(foreign.Save(filepath.Join(c.scratch, "foreign.key")))
	elsewhere.refuse(exitFailure, "of another cluster", "--key", filepath.Join(c.scratch, "foreign.key"), "status")

	// A read-only key that writes.
	if read := elsewhere.run("--key", reader, "object", "get", "data", "kept", "-"); read != "content" {
		t.Errorf("read %q", read)
	}
	elsewhere.refuse(exitFailure, `"reader" is read-only`, "--key", reader, "object", "put", "data", "kept", source)
	elsewhere.refuse(exitFailure, `"reader" is read-only`, "--key", reader, "object", "rm", "data", "kept")
	elsewhere.refuse(exitFailure, "needs an admin credential", "--key", reader, "osd", "set", "noout")
	elsewhere.refuse(exitFailure, "needs an admin credential", "--key", reader, "token", "create")
	c.expectObject("data", "kept", "content")

	// A key for another pool, even one of the same name.
	elsewhere.run("--key", scoped, "object", "put", "other", "new", source)
	elsewhere.refuse(exitFailure, `is for pool "other", not for pool "data"`, "--key", scoped, "object", "get", "data", "kept", "-")
	elsewhere.refuse(exitFailure, `is for pool "other", not for pool "data"`, "--key", scoped, "object", "ls", "data")
	c.run("osd", "pool", "rm", "other", "--yes")
	c.run("osd", "pool", "create", "other", "8", "--size", "1")
	elsewhere.refuse(exitFailure, "is for a removed pool", "--key", scoped, "object", "put", "other", "new", source)

	// A revoked key, while it is in use and afterwards.
	writer := c.makeKey("writer")
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	var complaint bytes.Buffer
	busy := elsewhere.command(ctx, "--key", writer, "bench", "other", "600", "write", "-b", "4k", "-t", "1")
	busy.Stderr = &complaint
	c.must(busy.Start())
	c.until("the key is in use", func() bool {
		return slices.ContainsFunc(c.pgs(), func(pg pgReport) bool { return strings.HasPrefix(pg.PGID, "3.") && pg.Objects > 0 })
	})
	c.run("auth", "rm", "writer")
	if err := busy.Wait(); err == nil || !strings.Contains(complaint.String(), "has been revoked") {
		t.Errorf("the writer ended with %v: %s", err, &complaint)
	}
	elsewhere.refuse(exitFailure, "has been revoked", "--key", writer, "status")

	// A used token, and an expired one.
	token := c.run("token", "create", "--read-only")
	if token = strings.TrimSuffix(token, "\n"); strings.ContainsAny(token, " \n") {
		t.Fatalf("more than the token was printed: %q", token)
	}
	joiner, late := newCluster(t), newCluster(t)
	joiner.up("--join", token, "--no-mount")
	joiner.expectObject("data", "kept", "content")
	joiner.refuse(exitFailure, "is read-only", "object", "put", "data", "kept", source)
	late.refuse(exitFailure, "has been used already", "up", "--detach", "--no-mount", "--join", token)
	expired := strings.TrimSpace(c.run("token", "create", "--ttl", time.Nanosecond.String()))
	late.refuse(exitFailure, "has expired", "up", "--detach", "--no-mount", "--join", expired)
	late.refuse(exitFailure, "cut short or mistyped", "up", "--detach", "--no-mount", "--join", token[:len(token)-3])

	// The commands' own guards.
	type listed struct{ Name, Rights string }
	keys := decode[[]listed](c, "auth", "ls")
	if len(keys) != 4 || keys[0].Rights != "admin" || !slices.Contains(keys, listed{"reader", "read-only"}) {
		t.Errorf("got %v", keys)
	}
	c.refuse(exitFailure, "last admin", "auth", "rm", keys[0].Name)
	c.refuse(exitFailure, "no credential", "auth", "rm", "writer")
	c.refuse(exitFailure, "file exists", "auth", "create", "second", "--out", reader)
	c.refuse(exitFailure, "name is taken", "auth", "create", "reader", "--out", filepath.Join(c.scratch, "second.key"))
	c.refuse(exitUsage, "cannot name", "auth", "create", "../escape")
	c.refuse(exitUsage, "--ttl", "token", "create", "--ttl", "0")
	expectSecretsHidden(token, c, joiner)
}

func loadKey(c *cluster, path string) *auth.Credential {
	credential, err := auth.LoadCredential(path)
	c.must(err)
	return credential
}

// expectSecretsHidden checks the modes of key files, and looks for them and a token in logs and arguments.
func expectSecretsHidden(token string, machines ...*cluster) {
	secrets, shown := []string{token, "BEGIN SHOAL"}, ""
	for _, c := range machines {
		c.must(filepath.WalkDir(c.scratch, func(path string, entry fs.DirEntry, err error) error {
			if err != nil || !strings.HasSuffix(path, ".key") {
				return nil // Daemons make and remove files meanwhile.
			}
			info, err := entry.Info()
			c.must(err)
			text, err := os.ReadFile(path)
			if block, _ := pem.Decode(text); block == nil || info.Mode().Perm() != 0o600 {
				c.t.Errorf("%s has mode %s, or holds no key", path, info.Mode())
			}
			return err
		}))
		paths := append(c.logs(), filepath.Join(c.dir, "node.json"))
		for _, pid := range c.processes() {
			paths = append(paths, "/proc/"+strconv.Itoa(pid)+"/cmdline", "/proc/"+strconv.Itoa(pid)+"/environ")
		}
		for _, path := range paths {
			text, _ := os.ReadFile(path)
			shown += string(text)
		}
	}
	for _, secret := range secrets {
		if strings.Contains(shown, secret) {
			machines[0].t.Errorf("%.12q... is in a log, node.json, or a process's arguments or environment", secret)
		}
	}
}

func TestAKeyNeedsNoDirectory(t *testing.T) {
	t.Parallel()
	c := startCluster(t, "--osds", "1", "--mons", "1", "--no-mount")
	key := c.makeKey("operator", "--admin")
	elsewhere := &cluster{t: t, scratch: c.scratch, dir: filepath.Join(c.scratch, "nowhere"), binary: binary}
	long := noiseText(1, chunkSize+1)
	elsewhere.pipe(long, "--key", key, "object", "put", "data", "piped", "-")
	c.expectObject("data", "piped", long)

	elsewhere.run("--key", key, "wait", "clean", "--timeout", patience.String())
	c.run("daemon", "kill", "mon.a")
	elsewhere.refuse(exitFailure, "no quorum", "--key", key, "wait", "clean", "--timeout", "2")
	c.run("daemon", "start", "mon.a")
}
