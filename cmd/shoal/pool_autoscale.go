package main

import (
	"context"
	"fmt"
	"slices"

	"github.com/dustin/go-humanize"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cmd/shoal/internal/display"
)

func (a *app) showAutoscaling(ctx context.Context, _ []string) error {
	scales, err := ask(ctx, a, (*monclient.Client).AutoscaleStatus)
	if err != nil {
		return err
	}
	return a.report(orEmpty(scales), func() {
		table := display.NewTable(a.out, "POOL", "SIZE", "TARGET SIZE", "RATE", "RAW CAPACITY", "RATIO", "TARGET RATIO", "EFFECTIVE RATIO", "PG_NUM", "NEW PG_NUM", "AUTOSCALE")
		for _, s := range scales {
			ratio := func(value float64, set bool) string { return either(set, fmt.Sprintf("%.4f", value), "-") }
			table.Row(display.Name(s.Name), humanize.IBytes(s.StoredBytes), either(s.TargetBytes > 0, humanize.IBytes(s.TargetBytes), "-"), fmt.Sprintf("%.2f", s.Rate),
				humanize.IBytes(s.Capacity), ratio(s.Ratio, true), ratio(s.TargetRatio, s.TargetRatio > 0), ratio(s.EffectiveRatio, s.TargetRatio > 0),
				s.PGNum, either(s.WouldAdjust, fmt.Sprint(s.BestPGNum), "-"), s.Mode)
		}
		table.End()
	})
}

// scalingRemark says what the autoscaler makes of a property that has just been set, if that could come as a surprise.
func scalingRemark(was *osdmap.Pool, key string) string {
	mode, name := was.Scaling.Mode, display.Word(was.Name)
	switch {
	case key == "pg_num" && mode == osdmap.AutoscaleDefault:
		return fmt.Sprintf("The autoscaler now leaves this pool alone. To hand it back, run `shoal osd pool set %s pg_autoscale_mode on`.", name)
	case key == "pg_num" && mode == osdmap.AutoscaleOn:
		return fmt.Sprintf("The autoscaler may change this again. To stop that, run `shoal osd pool set %s pg_autoscale_mode off`.", name)
	case mode == osdmap.AutoscaleOff && slices.Contains([]string{"target_size_bytes", "target_size_ratio", "pg_num_min"}, key):
		return fmt.Sprintf("The autoscaler is off for this pool. To let it act, run `shoal osd pool set %s pg_autoscale_mode on`.", name)
	}
	return ""
}
