package osdmap

import (
	"fmt"
	"log/slog"
	"math"
	"regexp"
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
	// A toggle is held as 0 or 1, and a level as its slog.Level.
	toggle
	level
)

// Override is a setting's value where it differs from the default. One that is for some daemons only is
// named as in "osd.3/log_level".
type Override struct {
	Name  string  `msgpack:"name"`
	Value float64 `msgpack:"value"`
}

const (
	day  = 24 * 3600
	year = 365 * day
)

// The settings.
var (
	DownOutInterval = Setting{"mon_osd_down_out_interval", "how long an OSD stays down before it is marked out; 0 is never", 300, 0, year, duration}
	MinInRatio      = Setting{"mon_osd_min_in_ratio", "no further OSD is marked out automatically if a smaller share than this would stay in", 0.75, 0, 1, ratio}
	ReportTimeout   = Setting{"mon_osd_report_timeout", "how long an OSD may be silent before it is marked down with no reporter", 20, 5, year, duration}
	MinMapEpochs    = Setting{"mon_min_osdmap_epochs", "how many past maps are kept even when no PG needs them", 500, 1, 100_000, count}
	MaxBackfills    = Setting{"osd_max_backfills", "how many PGs an OSD repairs at once as primary, and again as a target", 2, 1, 64, count}
	MinLogEntries   = Setting{"osd_min_pg_log_entries", "the length of a clean PG's log", 3000, 1, 100_000, count}
	MaxLogEntries   = Setting{"osd_max_pg_log_entries", "the length of a degraded PG's log", 10_000, 1, 100_000, count}

	NearFullRatio     = Setting{"mon_osd_nearfull_ratio", "the share of an OSD in use at which health warns", 0.85, 0.01, 1, ratio}
	BackfillFullRatio = Setting{"mon_osd_backfillfull_ratio", "the share of an OSD in use at which it takes no backfill", 0.90, 0.01, 1, ratio}
	FullRatio         = Setting{"mon_osd_full_ratio", "the share of an OSD in use at which writes are refused", 0.95, 0.01, 1, ratio}
	FailsafeFullRatio = Setting{"osd_failsafe_full_ratio", "the share in use at which an OSD refuses writes without waiting for the monitors", 0.97, 0.01, 1, ratio}

	ScrubInterval     = Setting{"osd_scrub_interval", "how often each PG's metadata is compared between copies; 0 is never", day, 0, year, duration}
	DeepScrubInterval = Setting{"osd_deep_scrub_interval", "how often each PG's data is read and compared; 0 is never", 7 * day, 0, year, duration}
	ScrubAutoRepair   = Setting{"osd_scrub_auto_repair", "whether a scrub repairs damage when checksums show which copy is good", 1, 0, 1, toggle}
	MaxScrubs         = Setting{"osd_max_scrubs", "how many PGs an OSD scrubs at once", 1, 1, 64, count}

	Balancer          = Setting{"mon_balancer", "whether the leader evens out the PGs on the OSDs", 1, 0, 1, toggle}
	TargetPGsPerOSD   = Setting{"mon_target_pg_per_osd", "how many PG copies and shards the autoscaler wants on each OSD when the pools are full", 100, 1, 1000, count}
	MaxMisplacedRatio = Setting{"target_max_misplaced_ratio", "the share of the data that the balancer and a change of pgp_num may have misplaced at once", 0.05, 0.001, 1, ratio}

	AutoFailureDomain = Setting{"mon_auto_failure_domain", "whether the default rule moves from disks to hosts when there are enough; editing that rule turns it off", 1, 0, 1, toggle}
	ComplaintTime     = Setting{"osd_op_complaint_time", "how long an operation may take before it counts as slow", 30, 0.001, year, duration}
	ClockDrift        = Setting{"mon_clock_drift_allowed", "how far a machine's clock may be from the leader's before health warns", 5, 0.05, year, duration}
	LogLevel          = Setting{"log_level", "the least important messages that are logged; it may be set for one daemon", 0, -4, 8, level}
)

// Settings lists every setting, by name.
func Settings() []Setting {
	return []Setting{
		LogLevel, AutoFailureDomain, Balancer, ClockDrift, MinMapEpochs, BackfillFullRatio, DownOutInterval, FullRatio, MinInRatio, NearFullRatio, ReportTimeout, TargetPGsPerOSD,
		DeepScrubInterval, FailsafeFullRatio, MaxBackfills, MaxLogEntries, MaxScrubs, MinLogEntries, ComplaintTime, ScrubAutoRepair, ScrubInterval, MaxMisplacedRatio,
	}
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
	if choices := s.Choices(); choices != nil {
		return s.parseChoice(strings.ToLower(text), choices)
	}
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

// Choices returns the words that a setting takes, or nil if it takes a number.
func (s Setting) Choices() []string {
	return map[settingKind][]string{toggle: {"false", "true"}, level: {"debug", "info", "warn", "error"}}[s.kind]
}

// step is the distance between the values of two neighbouring choices.
func (s Setting) step(choices []string) float64 { return (s.Max - s.Min) / float64(len(choices)-1) }

func (s Setting) parseChoice(text string, choices []string) (float64, error) {
	if on, err := strconv.ParseBool(text); err == nil && s.kind == toggle {
		text = strconv.FormatBool(on)
	}
	index := slices.Index(choices, text)
	if index < 0 {
		return 0, fmt.Errorf("%s cannot be %q: it takes one of %s", s.Name, text, strings.Join(choices, ", "))
	}
	return s.Min + float64(index)*s.step(choices), nil
}

// Format writes a value in a form that Parse reads.
func (s Setting) Format(value float64) string {
	if choices := s.Choices(); choices != nil && value >= s.Min && value <= s.Max {
		return choices[int((value-s.Min)/s.step(choices))]
	}
	return strconv.FormatFloat(value, 'f', -1, 64)
}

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

// Enabled returns the value of a setting that is true or false.
func (m *Map) Enabled(setting Setting) bool { return m.Value(setting) != 0 }

// Global stands for every daemon, where a setting could be for some.
const Global = "global"

// maxOverrides bounds the settings that differ from their defaults, those of single daemons included.
const maxOverrides = 1024

var daemonName = regexp.MustCompile(`^(osd(\.(0|[1-9][0-9]{0,4}))?|mon(\.[A-Za-z0-9_-]{1,50})?|mount|dashboard|s3|nbd)$`)

// CheckDaemon accepts Global, a kind of daemon such as "osd", and the name of one that exists.
func (m *Map) CheckDaemon(who string) error {
	kind, name, one := strings.Cut(who, ".")
	id, _ := ParseOSDID(who)
	switch {
	case who != Global && !daemonName.MatchString(who):
		return fmt.Errorf("%.64q names no daemon: write global, osd, mon, mount, or one daemon such as osd.3 or mon.a", who)
	case one && kind == "osd" && !m.OSD(id).Exists(),
		one && kind == "mon" && !slices.ContainsFunc(m.Monitors, func(monitor Monitor) bool { return monitor.Name == name }):
		return fmt.Errorf("%s does not exist", who)
	}
	return nil
}

func overrideName(who string, setting Setting) string {
	if who == Global {
		return setting.Name
	}
	return who + "/" + setting.Name
}

// ValueFor returns a setting's value for a daemon such as "osd.3", and for whom that was set: the daemon,
// its kind or Global. That is empty if the value is the default.
func (m *Map) ValueFor(daemon string, setting Setting) (value float64, source string) {
	kind, _, _ := strings.Cut(daemon, ".")
	for _, who := range []string{daemon, kind, Global} {
		name := overrideName(who, setting)
		if index := slices.IndexFunc(m.Overrides, func(o Override) bool { return o.Name == name }); index >= 0 {
			return m.Overrides[index].Value, who
		}
	}
	return setting.Default, ""
}

// Level returns the log level of a daemon such as "osd.3", "mon.a" or "mount".
func (m *Map) Level(daemon string) slog.Level {
	value, _ := m.ValueFor(daemon, LogLevel)
	return slog.Level(value)
}

// Set changes a setting for every daemon.
func (d *Draft) Set(name, text string) error { return d.SetFor(Global, name, text) }

// scope returns whom a setting is kept for. Only log_level can differ between daemons, so for the others the
// kind of daemon that reads them means the same as Global.
func (s Setting) scope(who string) (string, error) {
	switch {
	case who == Global || s == LogLevel:
		return who, nil
	case who == "mon" || who == "osd":
		return Global, nil
	}
	return "", fmt.Errorf("%s is the same for the whole cluster, so name global instead of %.64q", s.Name, who)
}

// SetFor changes a setting for the daemons that who names, as CheckDaemon describes.
func (d *Draft) SetFor(who, name, text string) error {
	setting, err := SettingNamed(name)
	if err != nil {
		return err
	}
	value, err := setting.Parse(text)
	if err == nil {
		err = d.next.CheckDaemon(who)
	}
	if err == nil {
		who, err = setting.scope(who)
	}
	if err != nil {
		return err
	}
	name = overrideName(who, setting)
	overrides := d.overridesWithout(name)
	if value != setting.Default || who != Global {
		overrides = append(overrides, Override{name, value})
		slices.SortFunc(overrides, func(a, b Override) int { return strings.Compare(a.Name, b.Name) })
	}
	if len(overrides) > maxOverrides {
		return fmt.Errorf("a cluster keeps at most %d changed settings: remove some with `shoal config rm`", maxOverrides)
	}
	if !slices.Equal(overrides, d.next.Overrides) {
		d.next.Overrides = overrides
		d.note("%s set to %s", name, setting.Format(value))
	}
	return nil
}

// Unset undoes SetFor.
func (d *Draft) Unset(who, name string) error {
	setting, err := SettingNamed(name)
	if err == nil {
		who, err = setting.scope(who)
	}
	if err != nil {
		return err
	}
	name = overrideName(who, setting)
	overrides := d.overridesWithout(name)
	if len(overrides) == len(d.next.Overrides) {
		return d.next.CheckDaemon(who)
	}
	d.next.Overrides = overrides
	d.note("%s is no longer set", name)
	return nil
}

func (d *Draft) overridesWithout(name string) []Override {
	return slices.DeleteFunc(slices.Clone(d.next.Overrides), func(o Override) bool { return o.Name == name })
}
