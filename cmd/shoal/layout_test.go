package main

import (
	"go/parser"
	"go/token"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// mayImport says which other top-level folders the code in each may import, its tests included.
var mayImport = map[string][]string{
	"cmd":     {"fs", "monitor", "pg", "cluster", "journal", "crush"},
	"fs":      {"cluster"},
	"monitor": {"cluster", "crush"},
	"pg":      {"cluster", "journal", "crush"},
	"cluster": {"crush"},
	"journal": {},
	"crush":   {},
	"scripts": {},
}

// The files are parsed one by one, so that no build tag can hide an import.
func TestImportsPointDownTheLayout(t *testing.T) {
	const root = "../../"
	seen := make(map[string]bool)
	err := filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		name := strings.TrimPrefix(path, root)
		if err == nil && entry.IsDir() && name != "" && (entry.Name()[0] == '.' || entry.Name() == "testdata") {
			return filepath.SkipDir
		}
		if err != nil || !strings.HasSuffix(name, ".go") {
			return err
		}
		folder, _, _ := strings.Cut(name, "/")
		allowed, known := mayImport[folder]
		if seen[folder] = true; !known {
			t.Errorf("%s is outside the layout", name)
		}
		file, err := parser.ParseFile(token.NewFileSet(), path, nil, parser.ImportsOnly)
		if err != nil {
			return err
		}
		for _, spec := range file.Imports {
			imported, own := strings.CutPrefix(strings.Trim(spec.Path.Value, `"`), "shoal/")
			if target, _, _ := strings.Cut(imported, "/"); own && target != folder && !slices.Contains(allowed, target) {
				t.Errorf("%s imports %s, but %s may import only %q", name, imported, folder, allowed)
			}
		}
		return nil
	})
	if err != nil || len(seen) != len(mayImport) {
		t.Errorf("found code in %v (%v)", seen, err)
	}
}
