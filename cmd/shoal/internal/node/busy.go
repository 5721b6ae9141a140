package node

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

const maxNamedUsers = 5

// users names the processes that have a file open under a mount, or work in it, as far as this user can see.
// It reads only links in /proc, and so never waits for the mount.
func users(mountPoint string) string {
	prefix := resolved(mountPoint) + "/"
	processes, _ := filepath.Glob("/proc/[0-9]*")
	var names []string
	for _, process := range processes {
		links, _ := filepath.Glob(process + "/fd/*")
		for _, link := range append(links, process+"/cwd", process+"/exe") {
			if target, err := os.Readlink(link); err == nil && strings.HasPrefix(target+"/", prefix) {
				name, _ := os.ReadFile(process + "/comm")
				names = append(names, fmt.Sprintf("%q (pid %s)", strings.TrimSpace(string(name)), filepath.Base(process)))
				break
			}
		}
	}
	if len(names) > maxNamedUsers {
		names = append(names[:maxNamedUsers], fmt.Sprintf("%d more", len(names)-maxNamedUsers))
	}
	return strings.Join(names, ", ")
}

// describeBusyMounts warns of what stopping the mounts will cut off.
func (d Dir) describeBusyMounts() (notes []string) {
	for _, path := range d.mountPaths() {
		if names := users(path); names != "" {
			notes = append(notes, fmt.Sprintf("%q was busy, in use by %s: it is unmounted all the same, and what is open in it now fails", path, names))
		}
	}
	return notes
}
