# Each alert has an entry in docs/runbook.md and cases in alerts_test.yml.
groups:
  - name: cdn-controller
    rules:
      - alert: CdnControllerDown
        expr: up{job="cdn-controller"} == 0 or absent(up{job="cdn-controller"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The controller does not answer. The fleet keeps its last commands.
          runbook: docs/runbook.md#cdncontrollerdown

      - alert: CdnControlLoopStuck
        expr: cdn_control_loop_age_seconds > 120
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The controller answers, but its control loop has stopped.
          runbook: docs/runbook.md#cdncontrolloopstuck

      - alert: CdnBrokerUnreachable
        expr: cdn_broker_connected == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The controller is not connected to the broker.
          runbook: docs/runbook.md#cdnbrokerunreachable

      - alert: CdnDemandSourceFailing
        expr: cdn_demand_source_healthy == 0
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: The controller cannot read all of its demand from Prometheus.
          runbook: docs/runbook.md#cdndemandsourcefailing

      - alert: CdnReloadFailed
        expr: cdn_config_last_reload_successful == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: The config on disk was refused. The old one runs, but a restart may fail.
          runbook: docs/runbook.md#cdnreloadfailed

      - alert: CdnStateNotSaved
        expr: cdn_state_last_save_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The controller cannot save its state.
          runbook: docs/runbook.md#cdnstatenotsaved

      - alert: CdnSolverFallback
        expr: |
          sum without (verdict) (increase(cdn_rounds_total{verdict=~"fallback|kept"}[30m]))
            / sum without (verdict) (increase(cdn_rounds_total[30m])) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The solver gave no usable plan in {{ $value | humanizePercentage }} of rounds.
          runbook: docs/runbook.md#cdnsolverfallback

      - alert: CdnCommandWithheld
        expr: increase(cdn_commands_withheld_total[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: A command failed its last check. The one before it stays in force.
          runbook: docs/runbook.md#cdncommandwithheld

      # A late or replayed report is part of MQTT, and needs nobody.
      - alert: CdnMessagesRefused
        expr: rate(cdn_messages_refused_total{reason!~"late|retained"}[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Messages keep being refused as {{ $labels.reason }}.
          runbook: docs/runbook.md#cdnmessagesrefused

      - alert: CdnEventLoopSlow
        expr: histogram_quantile(0.99, rate(cdn_event_loop_lag_seconds_bucket[5m])) > 0.25
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The controller is slow to handle messages.
          runbook: docs/runbook.md#cdneventloopslow

  - name: cdn-fleet
    rules:
      # Only this controller knows the fleet. A standby, a shadow and one that has lost the broker
      # would raise alarms about a picture that is old or imagined.
      - record: instance:cdn_in_charge:bool
        expr: max without (role) (cdn_role{role="leading"} == 1) and cdn_broker_connected == 1

      # Overload comes in bursts, so an hour near epsilon is often a little above it.
      - alert: CdnOverloadAboveEpsilon
        expr: |
          increase(cdn_overloaded_samples_total[1h]) / increase(cdn_loaded_samples_total[1h])
            > on (job, instance) group_left () (2 * cdn_epsilon)
          and increase(cdn_overloaded_samples_total[1h]) >= 10
          and on (job, instance) instance:cdn_in_charge:bool
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.content }} was overloaded in {{ $value | humanizePercentage }} of the last
            hour's samples, over twice epsilon.
          runbook: docs/runbook.md#cdnoverloadaboveepsilon

      - alert: CdnOverflowToOrigin
        expr: |
          cdn_overflow_requests_per_second / cdn_demand_requests_per_second > 0.01
          and on (job, instance) instance:cdn_in_charge:bool
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of {{ $labels.content }} goes to the origin."
          runbook: docs/runbook.md#cdnoverflowtoorigin

      - alert: CdnCountersStale
        expr: |
          cdn_counters_age_seconds > on (job, instance) group_left () (3 * cdn_sample_period_seconds)
          and on (job, instance) instance:cdn_in_charge:bool
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: No counters from {{ $labels.node }} for {{ $value | humanizeDuration }}.
          runbook: docs/runbook.md#cdncountersstale

      - alert: CdnSiteOffline
        expr: |
          (cdn_site_online == 0 unless cdn_site_drained == 1)
          and on (job, instance) instance:cdn_in_charge:bool
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Site {{ $labels.site }} is offline.
          runbook: docs/runbook.md#cdnsiteoffline

      - alert: CdnSiteLossNotSurvived
        expr: cdn_unsurvived_ratio > 0.05 and on (job, instance) instance:cdn_in_charge:bool
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Losing {{ $labels.site }} would strand {{ $value | humanizePercentage }} of demand.
          runbook: docs/runbook.md#cdnsitelossnotsurvived

      - alert: CdnSiteUnreachable
        expr: |
          (cdn_site_unreachable_nodes > 0 unless cdn_site_drained == 1)
          and on (job, instance) instance:cdn_in_charge:bool
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Site {{ $labels.site }} cannot be used from {{ $value }} access nodes.
          runbook: docs/runbook.md#cdnsiteunreachable

      - alert: CdnSplitNotFollowed
        expr: |
          cdn_split_deviation_ratio{cause!="ramp"} > 0.05
          and on (job, instance) instance:cdn_in_charge:bool
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $value | humanizePercentage }} of the traffic from {{ $labels.node }} is not where
            it is wanted ({{ $labels.cause }}).
          runbook: docs/runbook.md#cdnsplitnotfollowed

      - alert: CdnProxyProblem
        expr: cdn_node_problems > 0 and on (job, instance) instance:cdn_in_charge:bool
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The agent at {{ $labels.node }} reports a fault that defeats steering.
          runbook: docs/runbook.md#cdnproxyproblem

      - alert: CdnRolloutStuck
        expr: |
          cdn_rollout_wait_seconds
            > on (job, instance) group_left () (cdn_warmup_seconds + 3 * cdn_interval_seconds)
          and on (job, instance) instance:cdn_in_charge:bool
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: The rollout has waited {{ $value | humanizeDuration }} at step {{ $labels.step }}.
          runbook: docs/runbook.md#cdnrolloutstuck

      - alert: CdnSiteStalled
        expr: cdn_site_stalled_contents > 0 and on (job, instance) instance:cdn_in_charge:bool
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Replicas at {{ $labels.site }} did not become ready, and are placed elsewhere.
          runbook: docs/runbook.md#cdnsitestalled
