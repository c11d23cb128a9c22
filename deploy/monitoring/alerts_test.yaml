# promtool test rules alerts_test.yaml
rule_files: [alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: metalrun_executors, values: 1 1 0 0 0}
      - {series: 'metalrun_edges_live{edge="gone"}', values: 0x5}
      - {series: 'metalrun_edges_lag_seconds{edge="gone"}', values: 900x5}
      - {series: 'metalrun_edges_live{edge="slow"}', values: 1x5}
      - {series: 'metalrun_edges_lag_seconds{edge="slow"}', values: 60x5}
    alert_rule_test:
      - {eval_time: 1m, alertname: MetalrunNoExecutor}
      - eval_time: 4m
        alertname: MetalrunNoExecutor
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "No executor holds a lease, so no run makes progress."}
      - {eval_time: 4m, alertname: MetalrunNoEdge}
      - eval_time: 4m
        alertname: MetalrunEdgeBehind
        exp_alerts:
          - exp_labels: {severity: warning, edge: slow}
            exp_annotations: {summary: "Edge slow is behind, and steps wait for it. See metalrun edge list."}
