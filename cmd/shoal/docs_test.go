package main

import (
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// repository is the whole checkout, from which the docs and the tests that they name are read.
var repository = os.DirFS("../..")

func readFromRepository(t *testing.T, name string) string {
	t.Helper()
	text, err := fs.ReadFile(repository, name)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

// docPages returns the text of the README and of each page under docs, by path.
func docPages(t *testing.T) map[string]string {
	t.Helper()
	names, err := fs.Glob(repository, "docs/*.md")
	if err != nil || len(names) == 0 {
		t.Fatalf("found no pages (%v)", err)
	}
	pages := map[string]string{}
	for _, name := range append(names, "README.md") {
		pages[name] = readFromRepository(t, name)
	}
	return pages
}

// declaredTests lists each test twice: as TestName, and as folder.TestName.
func declaredTests(t *testing.T) []string {
	t.Helper()
	declaration := regexp.MustCompile(`\nfunc (Test\w+)\(`)
	var tests []string
	err := fs.WalkDir(repository, ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && name != "." && entry.Name()[0] == '.' {
			return fs.SkipDir
		}
		if err != nil || !strings.HasSuffix(name, "_test.go") {
			return err
		}
		for _, match := range declaration.FindAllStringSubmatch(readFromRepository(t, name), -1) {
			tests = append(tests, match[1], path.Dir(name)+"."+match[1])
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return tests
}

func TestDocsNameOnlyTestsThatExist(t *testing.T) {
	mention := regexp.MustCompile(`(-run '?)?\b((?:[\w/]+\.)?Test[A-Z]\w*)`)
	tests, mentions := declaredTests(t), 0
	for page, text := range docPages(t) {
		for _, match := range mention.FindAllStringSubmatch(text, -1) {
			mentions++
			// After -run, the beginning of a name is enough.
			isPattern, name := match[1] != "", match[2]
			if !slices.ContainsFunc(tests, func(test string) bool { return test == name || isPattern && strings.HasPrefix(test, name) }) {
				t.Errorf("%s names %s, which does not exist", page, name)
			}
		}
	}
	if mentions == 0 {
		t.Error("no page names a test")
	}
}

var fencedCode = regexp.MustCompile("(?ms)^```.*?^```")

// headingAnchors returns the anchors that GitHub gives to a page's headings.
func headingAnchors(text string) []string {
	heading, punctuation := regexp.MustCompile(`(?m)^#+ (.+)$`), regexp.MustCompile(`[^\pL\pN _-]`)
	var anchors []string
	for _, match := range heading.FindAllStringSubmatch(fencedCode.ReplaceAllString(text, ""), -1) {
		anchors = append(anchors, strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(match[1]), ""), " ", "-"))
	}
	return anchors
}

func TestDocsLinksResolveAndTheREADMEListsEveryPage(t *testing.T) {
	link := regexp.MustCompile(`\]\(([^)\s]+)\)`)
	pages, listed := docPages(t), map[string]bool{"README.md": true}
	for page, text := range pages {
		for _, match := range link.FindAllStringSubmatch(fencedCode.ReplaceAllString(text, ""), -1) {
			if strings.Contains(match[1], "://") {
				continue
			}
			file, anchor, _ := strings.Cut(match[1], "#")
			target := page
			if file != "" {
				target = path.Join(path.Dir(page), file)
			}
			if page == "README.md" {
				listed[target] = true
			}
			if _, err := fs.Stat(repository, target); err != nil {
				t.Errorf("%s links to %s: %v", page, match[1], err)
			} else if anchor != "" && !slices.Contains(headingAnchors(pages[target]), anchor) {
				t.Errorf("%s links to %s, but %s has no such heading", page, match[1], target)
			}
		}
	}
	for page := range pages {
		if !listed[page] {
			t.Errorf("README.md does not link to %s", page)
		}
	}
}
