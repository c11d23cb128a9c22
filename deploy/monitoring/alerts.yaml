# Prometheus rules. Scrape /metrics of every apiserver, executor and edge. Each apiserver reports the
# same figures for the queue, the fleet and the lags, so those are read with max.
groups:
  - name: metalrun
    rules:
      - alert: MetalrunDown
        expr: absent(metalrun_executors)
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "No apiserver is up, or none can reach Postgres."}
      - alert: MetalrunNoExecutor
        expr: max(metalrun_executors) == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "No executor holds a lease, so no run makes progress."}
      - alert: MetalrunNoEdge
        expr: max(metalrun_edges_live) == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "No boot edge is reporting, so no repave can start."}
      - alert: MetalrunEdgeBehind
        expr: max by (edge) (metalrun_edges_lag_seconds * metalrun_edges_live) > 30
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "Edge {{ $labels.edge }} is behind, and steps wait for it. See metalrun edge list."}
      - alert: MetalrunEdgeNotSyncing
        expr: time() - metalrun_edge_sync_last_success_timestamp > 120
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} serves machines from an old copy of the boot tables."}
      - alert: MetalrunBootRequestsFailing
        expr: sum(rate(metalrun_edge_requests_total{result="failed"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Machines get errors from an edge. Its log names them; see metalrun boot explain."}
      - alert: MetalrunImageCacheDamaged
        expr: increase(metalrun_edge_image_cache_damaged_total[1h]) > 0
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has found a prepared image damaged, and prepares it again. Check its disk."}
      - alert: MetalrunQueueStuck
        expr: max(metalrun_queue_oldest_seconds) > 120
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "A run has waited minutes for an executor. Raise max_runs, or add one."}
      - alert: MetalrunRunsFailing
        expr: |
          sum(increase(metalrun_runs_ended_total{phase="FAILED"}[30m])) > 3
          and sum(rate(metalrun_runs_ended_total{phase="FAILED"}[30m])) / sum(rate(metalrun_runs_ended_total[30m])) > 0.2
        labels: {severity: warning}
        annotations: {summary: "More than a fifth of recent runs have failed."}
      - alert: MetalrunMachinesNeedIntervention
        expr: max(metalrun_machines_with_condition{condition="NeedsIntervention"}) > 0
        for: 1h
        labels: {severity: info}
        annotations: {summary: "See metalrun machine list --filter conditions.NeedsIntervention=true."}
      - alert: MetalrunLeasesLost
        expr: increase(metalrun_leases_lost_total[15m]) > 1
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} keeps losing its lease. Check its link to Postgres, and its CPU."}
      - alert: MetalrunAPIErrors
        expr: sum(rate(metalrun_rpc_calls_total{code=~"Internal|Unavailable"}[5m])) / sum(rate(metalrun_rpc_calls_total[5m])) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "More than 5% of API calls fail on the server's side."}
      - alert: MetalrunPoolExhausted
        expr: rate(metalrun_db_pool_wait_seconds_total[5m]) > 1
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} is always waiting for a connection. Raise database_pool_size."}
      - alert: MetalrunEventsLate
        expr: max(metalrun_event_relay_lag_seconds) > 10
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "Events do not reach watchers, edges or revocation lists."}
      - alert: MetalrunDeliveryLate
        expr: max by (receiver) (metalrun_event_delivery_lag_seconds) > 600
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.receiver }} is not taking events. They are kept for it."}
