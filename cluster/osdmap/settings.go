package osdmap

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Setting describes one cluster-wide setting. Values travel in the map, so they take effect with it.
type Setting struct {
	Name string
	Help string
	// Durations are held in seconds.
	Default, Min, Max float64
	kind              settingKind
}

type settingKind int

const (
	count settingKind = iota
	ratio
	duration
)

// Override is a setting's value where it differs from the default.
type Override struct {
	Name  string  `msgpack:"name"`
	Value float64 `msgpack:"value"`
}

const year = 365 * 24 * 3600

// The settings.
var (
	DownOutInterval = Setting{"mon_osd_down_out_interval", "how long an OSD stays down before it is marked out; 0 is never", 300, 0, year, duration}
	MinInRatio      = Setting{"mon_osd_min_in_ratio", "no further OSD is marked out automatically if a smaller share than this would stay in", 0.75, 0, 1, ratio}
	ReportTimeout   = Setting{"mon_osd_report_timeout", "how long an OSD may be silent before it is marked down with no reporter", 20, 5, year, duration}
	MinMapEpochs    = Setting{"mon_min_osdmap_epochs", "how many past maps are kept even when no PG needs them", 500, 1, 100_000, count}
	MaxBackfills    = Setting{"osd_max_backfills", "how many PGs an OSD repairs at once as primary, and again as a target", 2, 1, 64, count}
	MinLogEntries   = Setting{"osd_min_pg_log_entries", "the length of a clean PG's log", 3000, 1, 100_000, count}
	MaxLogEntries   = Setting{"osd_max_pg_log_entries", "the length of a degraded PG's log", 10_000, 1, 100_000, count}
)

// Settings lists every setting, by name.
func Settings() []Setting {
	return []Setting{MinMapEpochs, DownOutInterval, MinInRatio, ReportTimeout, MaxBackfills, MaxLogEntries, MinLogEntries}
}

// SettingNamed returns the setting with a name.
func SettingNamed(name string) (Setting, error) {
	var names []string
	for _, setting := range Settings() {
		if setting.Name == name {
			return setting, nil
		}
		names = append(names, setting.Name)
	}
	return Setting{}, fmt.Errorf("there is no setting %q: the settings are %s", name, strings.Join(names, ", "))
}

// Parse checks a value as a user typed it. A duration reads 90, 90s or 5m.
func (s Setting) Parse(text string) (float64, error) {
	text = strings.TrimSpace(text)
	value, err := strconv.ParseFloat(text, 64)
	if err != nil && s.kind == duration {
		var parsed time.Duration
		parsed, err = time.ParseDuration(text)
		value = parsed.Seconds()
	}
	inRange := value >= s.Min && value <= s.Max
	if err != nil || !inRange || (s.kind == count && value != math.Trunc(value)) {
		what := [...]string{count: "a whole number", ratio: "a ratio", duration: "a duration in seconds (90, 90s or 5m)"}[s.kind]
		return 0, fmt.Errorf("%s cannot be %q: it takes %s from %s to %s", s.Name, text, what, s.Format(s.Min), s.Format(s.Max))
	}
	return value, nil
}

// Format writes a value in a form that Parse reads.
func (s Setting) Format(value float64) string { return strconv.FormatFloat(value, 'f', -1, 64) }

// Value returns a setting's value in this map.
func (m *Map) Value(setting Setting) float64 {
	for _, override := range m.Overrides {
		if override.Name == setting.Name {
			return override.Value
		}
	}
	return setting.Default
}

// Count returns the value of a setting that is a whole number.
func (m *Map) Count(setting Setting) int { return int(m.Value(setting)) }

// Duration returns the value of a setting that is a duration.
func (m *Map) Duration(setting Setting) time.Duration {
	return time.Duration(m.Value(setting) * float64(time.Second))
}

// Set changes a setting.
func (d *Draft) Set(name, text string) error {
	setting, err := SettingNamed(name)
	if err != nil {
		return err
	}
	value, err := setting.Parse(text)
	if err != nil || value == d.next.Value(setting) {
		return err
	}
	overrides := slices.DeleteFunc(slices.Clone(d.next.Overrides), func(o Override) bool { return o.Name == name })
	if value != setting.Default {
		overrides = append(overrides, Override{name, value})
		slices.SortFunc(overrides, func(a, b Override) int { return strings.Compare(a.Name, b.Name) })
	}
	d.next.Overrides = overrides
	d.note("%s set to %s", name, setting.Format(value))
	return nil
}
