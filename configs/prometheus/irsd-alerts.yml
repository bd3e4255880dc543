groups:
  - name: irsd
    rules:
      - alert: IrsdDown
        expr: up{job="irsd"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "irsd on {{ $labels.instance }} does not answer"

      - alert: IrsdPanelDown
        expr: irsd_panel_up == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.panel }} is down; `irsd status` says why"

      # irsd_edge_up exists only once the daemon has had an edge server, so a
      # testbed with no edge server never raises this alert.
      - alert: IrsdEdgeDown
        expr: irsd_edge_up == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "The edge server has stopped, so devices compute by themselves"

      # A radio that only answers probes is silent between rounds. That silence does not make the
      # daemon idle, so it does not raise this alert.
      - alert: IrsdNoEstimates
        expr: irsd_mode{mode=~"idle|held"} == 1 and ignoring (mode) (irsd_idle == 1 and irsd_last_estimate_age_seconds > 60)
        labels: {severity: warning}
        annotations:
          summary: "No valid estimate has come for over a minute"

      - alert: IrsdRefusals
        expr: |
          sum without (outcome) (rate(irsd_estimates_total{outcome=~"rejected|stale"}[5m]))
            / sum without (outcome) (rate(irsd_estimates_total[5m])) > 0.05
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Over 5% of estimates are refused; the log says why"

      - alert: IrsdMissedDeadlines
        expr: |
          sum without (outcome) (rate(irsd_solver_runs_total{outcome="deadline"}[5m]))
            / sum without (outcome) (rate(irsd_solver_runs_total[5m])) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Over 10% of solves are cut short by their deadline"

      - alert: IrsdNoGain
        expr: |
          avg_over_time(irsd_latency_seconds{scheme="applied"}[5m])
            > ignoring (scheme) 0.99 * avg_over_time(irsd_latency_seconds{scheme="no_irs"}[5m])
          and ignoring (scheme, mode) irsd_mode{mode="steering"} == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The surface saves under 1% of the latency"

      - alert: IrsdDeviceLost
        expr: avg_over_time(irsd_tracking_state{state="searching"}[1m]) > 0.5
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The tracker spends most of its time searching for a device"

      - alert: IrsdDeviceMissing
        expr: irsd_missing == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The radio works, but does not hear {{ $labels.device }}"

      - alert: IrsdSlowTasks
        expr: rate(irsd_task_overrun_seconds_total[5m]) > 0.5 * rate(irsd_task_predicted_seconds_total[5m])
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The tasks of {{ $labels.device }} take half as long again as predicted"

      - alert: IrsdTasksNotSteered
        expr: rate(irsd_task_unsteered_total[5m]) > 0.9 * rate(irsd_task_latency_seconds_count[5m])
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The surface is not steered for the tasks of {{ $labels.device }}"

      - alert: IrsdFault
        expr: increase(irsd_faults_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "irsd met a fault of its own, and went on; the log has the traceback"
