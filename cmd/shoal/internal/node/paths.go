package node

import (
	"os"
	"path/filepath"
)

// ownPaths lists the directories in which this machine keeps state.
func (d Dir) ownPaths(settings *Settings) []string {
	paths := []string{d.Path("keys"), d.Path("logs"), d.Path("run")}
	for _, monitor := range settings.Monitors {
		paths = append(paths, d.Path(monitor.daemon()))
	}
	for _, disk := range settings.Disks {
		if disk.Path != "" {
			paths = append(paths, d.absolute(disk.Path))
		}
	}
	return paths
}

// within reports whether inner is outer or lies below it.
func within(outer, inner string) bool {
	path, err := filepath.Rel(resolved(outer), resolved(inner))
	return err == nil && filepath.IsLocal(path)
}

// resolved follows the symbolic links in an absolute path, as far as the path exists. It uses readlink
// alone, because a stat would wait for a mount whose cluster is down.
func resolved(path string) string {
	const maxLinks = 40
	links := 0
	var follow func(path string) string
	follow = func(path string) string {
		if path == filepath.Dir(path) {
			return path
		}
		parent := follow(filepath.Dir(path))
		path = filepath.Join(parent, filepath.Base(path))
		target, err := os.Readlink(path)
		if err != nil || links == maxLinks {
			return path
		}
		links++
		return follow(filepath.Clean(Dir(parent).absolute(target)))
	}
	return follow(path)
}
