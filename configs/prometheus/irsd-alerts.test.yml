# promtool test rules irsd-alerts.test.yml
# In each test, instance "bad" must alert and the others must not.
rule_files:
  - irsd-alerts.yml
evaluation_interval: 30s

tests:
  - interval: 30s
    input_series:
      - {series: 'up{job="irsd", instance="bad"}', values: "1 0x10"}
      - {series: 'up{job="irsd", instance="restarting"}', values: "1 0 1x10"}
      - {series: 'up{job="node", instance="other"}', values: "0x10"}
    alert_rule_test:
      - {eval_time: 1m, alertname: IrsdDown}
      - eval_time: 2m
        alertname: IrsdDown
        exp_alerts:
          - exp_labels: {severity: critical, job: irsd, instance: bad}
            exp_annotations: {summary: irsd on bad does not answer}

  - interval: 30s
    input_series:
      - {series: 'irsd_panel_up{instance="bad", panel="left"}', values: "1 0x10"}
      - {series: 'irsd_panel_up{instance="replugged", panel="left"}', values: "1 1 0 1x10"}
    alert_rule_test:
      - eval_time: 1m
        alertname: IrsdPanelDown
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad, panel: left}
            exp_annotations: {summary: "left is down; `irsd status` says why"}

  - interval: 30s
    input_series:
      - {series: 'irsd_edge_up{instance="bad"}', values: "1 0x10"}
      - {series: 'irsd_edge_up{instance="restarted"}', values: "1 1 0 1x10"}
    alert_rule_test:
      - eval_time: 1m
        alertname: IrsdEdgeDown
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad}
            exp_annotations: {summary: "The edge server has stopped, so devices compute by themselves"}

  - interval: 30s
    input_series:
      - {series: 'irsd_last_estimate_age_seconds{instance="bad"}', values: "0+30x10"}
      - {series: 'irsd_mode{instance="bad", mode="idle"}', values: "0 1x10"}
      - {series: 'irsd_last_estimate_age_seconds{instance="sounds"}', values: "0+30x10"}
      - {series: 'irsd_mode{instance="sounds", mode="held"}', values: "1x10"}
      - {series: 'irsd_idle{instance="sounds"}', values: "0x10"}
      - {series: 'irsd_idle{instance="bad"}', values: "0 1x10"}
    alert_rule_test:
      - {eval_time: 1m, alertname: IrsdNoEstimates}
      - eval_time: 2m
        alertname: IrsdNoEstimates
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, mode: idle}
            exp_annotations: {summary: No valid estimate has come for over a minute}

  - interval: 30s
    input_series:
      - {series: 'irsd_estimates_total{instance="bad", outcome="solved"}', values: "0+80x20"}
      - {series: 'irsd_estimates_total{instance="bad", outcome="rejected"}', values: "0+20x20"}
      - {series: 'irsd_estimates_total{instance="fine", outcome="solved"}', values: "0+99x20"}
      - {series: 'irsd_estimates_total{instance="fine", outcome="rejected"}', values: "0+1x20"}
      - {series: 'irsd_estimates_total{instance="quiet", outcome="rejected"}', values: "7x20"}
    alert_rule_test:
      - eval_time: 5m
        alertname: IrsdRefusals
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: Over 5% of estimates are refused; the log says why}

  - interval: 30s
    input_series:
      - {series: 'irsd_solver_runs_total{instance="bad", outcome="converged"}', values: "0+50x20"}
      - {series: 'irsd_solver_runs_total{instance="bad", outcome="deadline"}', values: "0+50x20"}
      - {series: 'irsd_solver_runs_total{instance="fine", outcome="converged"}', values: "0+99x20"}
      - {series: 'irsd_solver_runs_total{instance="fine", outcome="deadline"}', values: "0+1x20"}
    alert_rule_test:
      - eval_time: 8m
        alertname: IrsdMissedDeadlines
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: Over 10% of solves are cut short by their deadline}

  - interval: 30s
    input_series:
      - {series: 'irsd_latency_seconds{instance="bad", scheme="applied"}', values: "0.2x30"}
      - {series: 'irsd_latency_seconds{instance="bad", scheme="no_irs"}', values: "0.2x30"}
      - {series: 'irsd_mode{instance="bad", mode="steering"}', values: "1x30"}
      - {series: 'irsd_latency_seconds{instance="fine", scheme="applied"}', values: "0.1x30"}
      - {series: 'irsd_latency_seconds{instance="fine", scheme="no_irs"}', values: "0.2x30"}
      - {series: 'irsd_mode{instance="fine", mode="steering"}', values: "1x30"}
      - {series: 'irsd_latency_seconds{instance="held", scheme="applied"}', values: "0.2x30"}
      - {series: 'irsd_latency_seconds{instance="held", scheme="no_irs"}', values: "0.2x30"}
      - {series: 'irsd_mode{instance="held", mode="steering"}', values: "0x30"}
    alert_rule_test:
      - eval_time: 12m
        alertname: IrsdNoGain
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: The surface saves under 1% of the latency}

  - interval: 15s
    input_series:
      - {series: 'irsd_tracking_state{instance="bad", state="searching"}', values: "1x20"}
      - {series: 'irsd_tracking_state{instance="found", state="searching"}', values: "0 0 0 0 1 0x15"}
    alert_rule_test:
      - eval_time: 2m
        alertname: IrsdDeviceLost
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, state: searching}
            exp_annotations: {summary: The tracker spends most of its time searching for a device}

  - interval: 30s
    input_series:
      - {series: 'irsd_missing{instance="bad", device="ue2"}', values: "0 1x10"}
      - {series: 'irsd_missing{instance="reattached", device="ue2"}', values: "0 1 1 0x10"}
    alert_rule_test:
      - eval_time: 3m
        alertname: IrsdDeviceMissing
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, device: ue2}
            exp_annotations: {summary: "The radio works, but does not hear ue2"}

  - interval: 30s
    input_series:
      - {series: 'irsd_task_overrun_seconds_total{instance="bad", device="a"}', values: "0+8x40"}
      - {series: 'irsd_task_predicted_seconds_total{instance="bad", device="a"}', values: "0+10x40"}
      - {series: 'irsd_task_overrun_seconds_total{instance="fine", device="a"}', values: "0+1x40"}
      - {series: 'irsd_task_predicted_seconds_total{instance="fine", device="a"}', values: "0+10x40"}
      - {series: 'irsd_task_unsteered_total{instance="bad", device="a"}', values: "0+9x40"}
      - {series: 'irsd_task_latency_seconds_count{instance="bad", device="a"}', values: "0+9x40"}
      - {series: 'irsd_task_unsteered_total{instance="comparing", device="a"}', values: "0+6x40"}
      - {series: 'irsd_task_latency_seconds_count{instance="comparing", device="a"}', values: "0+9x40"}
    alert_rule_test:
      - eval_time: 15m
        alertname: IrsdSlowTasks
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, device: a}
            exp_annotations: {summary: The tasks of a take half as long again as predicted}
      - eval_time: 15m
        alertname: IrsdTasksNotSteered
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, device: a}
            exp_annotations: {summary: The surface is not steered for the tasks of a}

  - interval: 30s
    input_series:
      - {series: 'irsd_faults_total{instance="bad"}', values: "0 0 1x30"}
      - {series: 'irsd_faults_total{instance="long ago"}', values: "2x30"}
    alert_rule_test:
      - {eval_time: 15m, alertname: IrsdFault}
      - eval_time: 2m
        alertname: IrsdFault
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations:
              summary: irsd met a fault of its own, and went on; the log has the traceback
