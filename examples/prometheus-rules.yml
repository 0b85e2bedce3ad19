# The daemon judges the force itself, far more finely than a scrape could. These rules pass its alerts on, and watch
# what it cannot report over MQTT: its own absence and that of its broker.
groups:
  - name: shm-daemon
    rules:
      - alert: ShmAlert
        expr: shm_alert_firing == 1
        annotations:
          summary: "{{ $labels.site }} {{ $labels.cable }}: {{ $labels.rule }} is {{ $labels.severity }}"

      - alert: ShmDaemonDown
        expr: up{job="shm-daemon"} == 0 or absent(up{job="shm-daemon"})
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer, so its cables may be unwatched"

      - alert: ShmBrokerLost
        expr: shm_broker_connected == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.site }}: no samples come in, and no alerts go out"

      # For sensors that send in bursts, make `for` longer than their period: a restart leaves them without a force.
      - alert: ShmCableUnwatched
        expr: shm_quality{quality="none"} == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }} {{ $labels.cable }} has no current force"

      # A deck may lie still for a long time, and its first modes take several windows.
      - alert: ShmStructureUnwatched
        expr: shm_structure_quality{quality="none"} == 1
        for: 2h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }} {{ $labels.structure }} has no current modes"

      # The daemon alerts of a blind rule itself. A shelf or a missing limit is somebody's choice, and may be forgotten.
      - alert: ShmLossWouldGoUnheard
        expr: shm_state{state=~"shelved|no_limits"} == 1
        for: 24h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }} {{ $labels.cable }} is {{ $labels.state }}"

      - alert: ShmSamplesLost
        expr: avg_over_time(shm_missing_ratio[30m]) > 0.2
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }} {{ $labels.cable }} loses {{ $value | humanizePercentage }} of its samples"

      - alert: ShmLockUnsteady
        expr: rate(shm_windows_total{start="cold"}[1h]) > ignoring (start) rate(shm_windows_total{start="warm"}[1h])
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }} {{ $labels.cable }} searches for its modes in most windows"

      - alert: ShmLagging
        expr: shm_lag_seconds > 30
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }}: results and alerts are {{ $value | humanizeDuration }} late"

      - alert: ShmOutboxStuck
        expr: min_over_time(shm_outbox_messages[10m]) > 100
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }}: the broker does not take the daemon's messages"

      - alert: ShmFaults
        expr: increase(shm_faults_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }}: {{ $labels.fault }} is growing; see the daemon's log"
