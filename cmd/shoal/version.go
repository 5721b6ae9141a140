package main

import (
	"context"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"
)

type versionReport struct {
	Version  string `json:"version"`
	Go       string `json:"go"`
	Platform string `json:"platform"`
}

// buildVersion returns what the Go tool stamped on the binary: a tag, or a date and a commit.
func buildVersion() versionReport {
	report := versionReport{"devel", runtime.Version(), runtime.GOOS + "/" + runtime.GOARCH}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		report.Version = info.Main.Version
	}
	return report
}

func (a *app) versionCommand() *cobra.Command {
	command := leaf("version", "Show the version", "shoal version", func(context.Context, []string) error {
		report := buildVersion()
		return a.report(report, func() { a.line("shoal %s (%s, %s)", report.Version, report.Go, report.Platform) })
	})
	command.Annotations = map[string]string{offline: "yes"}
	return command
}
