# Example Prometheus rules for Shoal. docs/watching.md says how to scrape it.
groups:
  - name: shoal
    rules:
      - alert: ShoalUnreachable
        expr: absent(shoal_up == 1)
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "No dashboard reaches a lead monitor. Run `shoal status`."}
      - alert: ShoalHealthError
        expr: shoal_health_status == 2
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The cluster is in HEALTH_ERR. Run `shoal health detail`."}
      - alert: ShoalHealthWarning
        expr: shoal_health_status == 1
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "The cluster has not healed by itself. Run `shoal health detail`."}
      - alert: ShoalDataUnavailable
        expr: shoal_pgs_in_state{state=~"down|incomplete|stale|peered|unknown"} > 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "I/O waits for {{ $value }} PGs that are {{ $labels.state }}. Run `shoal pg dump_stuck`."}
      - alert: ShoalLastCopy
        expr: shoal_survivable_losses{of="disk"} == 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "Losing one more disk could lose data. Run `shoal status`."}
      - alert: ShoalMonitorDown
        expr: shoal_mon_in_quorum == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "mon.{{ $labels.mon }} is out of the quorum. Run `shoal mon stat`."}
      - alert: ShoalDiskDown
        expr: shoal_osd_up == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.osd }} on {{ $labels.host }} is down. Run `shoal daemon ls` there."}
      - alert: ShoalDiskFilling
        expr: predict_linear(shoal_osd_used_bytes[6h], 2 * 86400) > 0.95 * shoal_osd_capacity_bytes
        for: 1h
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.osd }} will be full within two days. Delete data, or run `shoal disk add`."}
      - alert: ShoalSlowWrites
        expr: histogram_quantile(0.99, rate(shoal_osd_write_duration_seconds_bucket[5m])) > 1
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Writes to {{ $labels.osd }} are slow. Run `shoal osd ops {{ $labels.osd }}`."}
