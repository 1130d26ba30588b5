# promtool test rules deploy/prometheus/alerts_test.yml
# Series have one value a minute. Instance a leads, and b is a standby that must stay quiet.
rule_files: [alerts.yml]
evaluation_interval: 1m
group_eval_order: [cdn-controller, cdn-fleet]

tests:
  - name: a restart is no outage, but three minutes are
    interval: 1m
    input_series:
      - {series: 'up{job="cdn-controller", instance="a"}', values: 1 0 1 1 0x5 1x5}
    alert_rule_test:
      - {eval_time: 2m, alertname: CdnControllerDown, exp_alerts: []}
      - eval_time: 7m
        alertname: CdnControllerDown
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, job: cdn-controller}
            exp_annotations:
              summary: The controller does not answer. The fleet keeps its last commands.
              runbook: docs/runbook.md#cdncontrollerdown
      - {eval_time: 11m, alertname: CdnControllerDown, exp_alerts: []}

  - name: the target has gone from the scrape config
    interval: 1m
    input_series:
      - {series: 'up{job="other"}', values: 1x5}
    alert_rule_test:
      - eval_time: 3m
        alertname: CdnControllerDown
        exp_alerts:
          - exp_labels: {severity: critical, job: cdn-controller}
            exp_annotations:
              summary: The controller does not answer. The fleet keeps its last commands.
              runbook: docs/runbook.md#cdncontrollerdown

  - name: a slow step is not a stuck loop
    interval: 1m
    input_series:
      - {series: 'cdn_control_loop_age_seconds{instance="a"}', values: 1 60 1 0+60x6}
    alert_rule_test:
      - {eval_time: 2m, alertname: CdnControlLoopStuck, exp_alerts: []}
      - eval_time: 8m
        alertname: CdnControlLoopStuck
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: The controller answers, but its control loop has stopped.
              runbook: docs/runbook.md#cdncontrolloopstuck

  - name: one withheld command is enough
    interval: 1m
    input_series:
      - {series: 'cdn_commands_withheld_total{instance="a", kind="split"}', values: 0x3 1x20}
    alert_rule_test:
      - {eval_time: 3m, alertname: CdnCommandWithheld, exp_alerts: []}
      - eval_time: 5m
        alertname: CdnCommandWithheld
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, kind: split}
            exp_annotations:
              summary: A command failed its last check. The one before it stays in force.
              runbook: docs/runbook.md#cdncommandwithheld
      - {eval_time: 20m, alertname: CdnCommandWithheld, exp_alerts: []}

  - name: one query for demand fails, and later all do
    interval: 1m
    input_series:
      - {series: 'cdn_demand_source_healthy{instance="a"}', values: 1 0 1 0x5}
    alert_rule_test:
      - {eval_time: 2m, alertname: CdnDemandSourceFailing, exp_alerts: []}
      - eval_time: 7m
        alertname: CdnDemandSourceFailing
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: The controller cannot read all of its demand from Prometheus.
              runbook: docs/runbook.md#cdndemandsourcefailing

  - name: the broker restarts, and later stays away
    interval: 1m
    input_series:
      - {series: 'cdn_broker_connected{instance="a"}', values: 1 0 1 0x5}
    alert_rule_test:
      - {eval_time: 2m, alertname: CdnBrokerUnreachable, exp_alerts: []}
      - eval_time: 6m
        alertname: CdnBrokerUnreachable
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: The controller is not connected to the broker.
              runbook: docs/runbook.md#cdnbrokerunreachable

  - name: a bad file, until it is mended
    interval: 1m
    input_series:
      - {series: 'cdn_config_last_reload_successful{instance="a"}', values: 1 0x4 1x3}
    alert_rule_test:
      - {eval_time: 2m, alertname: CdnReloadFailed, exp_alerts: []}
      - eval_time: 4m
        alertname: CdnReloadFailed
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: The config on disk was refused. The old one runs, but a restart may fail.
              runbook: docs/runbook.md#cdnreloadfailed
      - {eval_time: 7m, alertname: CdnReloadFailed, exp_alerts: []}

  - name: the disk stays full
    interval: 1m
    input_series:
      - {series: 'cdn_state_last_save_successful{instance="a"}', values: 1 0 1 0x9}
    alert_rule_test:
      - {eval_time: 6m, alertname: CdnStateNotSaved, exp_alerts: []}
      - eval_time: 9m
        alertname: CdnStateNotSaved
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: The controller cannot save its state.
              runbook: docs/runbook.md#cdnstatenotsaved

  - name: one fallback passes, but a solver that keeps failing does not
    interval: 1m
    input_series:
      - {series: 'cdn_rounds_total{instance="a", verdict="accepted"}', values: 0+1x40 40x60}
      - {series: 'cdn_rounds_total{instance="a", verdict="fallback"}', values: 0x20 1x19 2+1x60}
    alert_rule_test:
      - {eval_time: 35m, alertname: CdnSolverFallback, exp_alerts: []}
      - eval_time: 90m
        alertname: CdnSolverFallback
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: The solver gave no usable plan in 100% of rounds.
              runbook: docs/runbook.md#cdnsolverfallback

  - name: refusals that go on, but not a single one, nor late reports
    interval: 1m
    input_series:
      - {series: 'cdn_messages_refused_total{instance="a", reason="not_json"}', values: 0+6x30}
      - {series: 'cdn_messages_refused_total{instance="a", reason="too_large"}', values: 0 1x29}
      - {series: 'cdn_messages_refused_total{instance="a", reason="late"}', values: 0+6x30}
    alert_rule_test:
      - {eval_time: 10m, alertname: CdnMessagesRefused, exp_alerts: []}
      - eval_time: 20m
        alertname: CdnMessagesRefused
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, reason: not_json}
            exp_annotations:
              summary: Messages keep being refused as not_json.
              runbook: docs/runbook.md#cdnmessagesrefused

  - name: a tenth of the timers become late
    interval: 1m
    input_series:
      - {series: 'cdn_event_loop_lag_seconds_bucket{instance="a", le="0.25"}', values: 0+1000x20 20900+900x30}
      - {series: 'cdn_event_loop_lag_seconds_bucket{instance="a", le="1"}', values: 0+1000x51}
      - {series: 'cdn_event_loop_lag_seconds_bucket{instance="a", le="+Inf"}', values: 0+1000x51}
    alert_rule_test:
      - {eval_time: 20m, alertname: CdnEventLoopSlow, exp_alerts: []}
      - eval_time: 45m
        alertname: CdnEventLoopSlow
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: The controller is slow to handle messages.
              runbook: docs/runbook.md#cdneventloopslow

  - name: overload far above epsilon, but not near it, nor in a handful of samples
    interval: 1m
    input_series:
      - &leads {series: 'cdn_role{instance="a", role="leading"}', values: 1x200}
      - &connected {series: 'cdn_broker_connected{instance="a"}', values: 1x200}
      - &stands_by {series: 'cdn_role{instance="b", role="leading"}', values: 0x200}
      - {series: 'cdn_epsilon{instance="a"}', values: 0.01x90}
      - {series: 'cdn_loaded_samples_total{instance="a", content="video"}', values: 0+100x90}
      - {series: 'cdn_overloaded_samples_total{instance="a", content="video"}', values: 0+5x90}
      - {series: 'cdn_loaded_samples_total{instance="a", content="near"}', values: 0+100x90}
      - {series: 'cdn_overloaded_samples_total{instance="a", content="near"}', values: 0+1.5x90}
      - {series: 'cdn_loaded_samples_total{instance="a", content="rare"}', values: 0+1x90}
      - {series: 'cdn_overloaded_samples_total{instance="a", content="rare"}', values: 0+0.1x90}
    alert_rule_test:
      - {eval_time: 10m, alertname: CdnOverloadAboveEpsilon, exp_alerts: []}
      - eval_time: 80m
        alertname: CdnOverloadAboveEpsilon
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, content: video}
            exp_annotations:
              summary: video was overloaded in 5% of the last hour's samples, over twice epsilon.
              runbook: docs/runbook.md#cdnoverloadaboveepsilon

  - name: overflow that outlasts a warm-up
    interval: 1m
    input_series:
      - *leads
      - *connected
      - *stands_by
      - {series: 'cdn_demand_requests_per_second{instance="a", content="video"}', values: 1000x20}
      - {series: 'cdn_overflow_requests_per_second{instance="a", content="video"}', values: 0 300 300 0 0 200x15}
      - {series: 'cdn_demand_requests_per_second{instance="a", content="idle"}', values: 0x20}
      - {series: 'cdn_overflow_requests_per_second{instance="a", content="idle"}', values: 0x20}
      - {series: 'cdn_demand_requests_per_second{instance="b", content="video"}', values: 1000x20}
      - {series: 'cdn_overflow_requests_per_second{instance="b", content="video"}', values: 1000x20}
    alert_rule_test:
      - {eval_time: 7m, alertname: CdnOverflowToOrigin, exp_alerts: []}
      - eval_time: 12m
        alertname: CdnOverflowToOrigin
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, content: video}
            exp_annotations:
              summary: 20% of video goes to the origin.
              runbook: docs/runbook.md#cdnoverflowtoorigin

  - name: one node falls silent
    interval: 1m
    input_series:
      - *leads
      - *connected
      - *stands_by
      - {series: 'cdn_sample_period_seconds{instance="a"}', values: 10x20}
      - {series: 'cdn_counters_age_seconds{instance="a", node="paris"}', values: 9x20}
      - {series: 'cdn_counters_age_seconds{instance="a", node="warsaw"}', values: 0+60x20}
    alert_rule_test:
      - {eval_time: 2m, alertname: CdnCountersStale, exp_alerts: []}
      - eval_time: 5m
        alertname: CdnCountersStale
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, node: warsaw}
            exp_annotations:
              summary: No counters from warsaw for 5m 0s.
              runbook: docs/runbook.md#cdncountersstale

  - name: without the broker every node is silent, and that has its own alert
    interval: 1m
    input_series:
      - {series: 'cdn_role{instance="a", role="leading"}', values: 1x20}
      - {series: 'cdn_broker_connected{instance="a"}', values: 0x20}
      - {series: 'cdn_sample_period_seconds{instance="a"}', values: 10x20}
      - {series: 'cdn_counters_age_seconds{instance="a", node="warsaw"}', values: 0+60x20}
    alert_rule_test:
      - {eval_time: 10m, alertname: CdnCountersStale, exp_alerts: []}

  - name: an offline site, unless it is drained
    interval: 1m
    input_series:
      - *leads
      - *connected
      - *stands_by
      - {series: 'cdn_site_online{instance="a", site="ams"}', values: 1 0x5 1x3}
      - {series: 'cdn_site_drained{instance="a", site="ams"}', values: 0x10}
      - {series: 'cdn_site_online{instance="a", site="fra"}', values: 0x10}
      - {series: 'cdn_site_drained{instance="a", site="fra"}', values: 1x10}
      - {series: 'cdn_site_online{instance="b", site="ams"}', values: 0x10}
    alert_rule_test:
      - {eval_time: 2m, alertname: CdnSiteOffline, exp_alerts: []}
      - eval_time: 4m
        alertname: CdnSiteOffline
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, site: ams}
            exp_annotations:
              summary: Site ams is offline.
              runbook: docs/runbook.md#cdnsiteoffline
      - {eval_time: 8m, alertname: CdnSiteOffline, exp_alerts: []}

  - name: a wait far beyond the warm-up
    interval: 1m
    input_series:
      - *leads
      - *connected
      - *stands_by
      - {series: 'cdn_warmup_seconds{instance="a"}', values: 300x20}
      - {series: 'cdn_interval_seconds{instance="a"}', values: 60x20}
      - {series: 'cdn_rollout_wait_seconds{instance="a", step="ready"}', values: 0+60x20}
      - {series: 'cdn_rollout_wait_seconds{instance="a", step="shift"}', values: 5x20}
    alert_rule_test:
      - {eval_time: 8m, alertname: CdnRolloutStuck, exp_alerts: []}
      - eval_time: 12m
        alertname: CdnRolloutStuck
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, step: ready}
            exp_annotations:
              summary: The rollout has waited 12m 0s at step ready.
              runbook: docs/runbook.md#cdnrolloutstuck

  - name: a site whose replicas never came
    interval: 1m
    input_series:
      - *leads
      - *connected
      - *stands_by
      - {series: 'cdn_site_stalled_contents{instance="a", site="ams"}', values: 0 0 2x5}
      - {series: 'cdn_site_stalled_contents{instance="b", site="ams"}', values: 2x7}
    alert_rule_test:
      - {eval_time: 1m, alertname: CdnSiteStalled, exp_alerts: []}
      - eval_time: 4m
        alertname: CdnSiteStalled
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, site: ams}
            exp_annotations:
              summary: Replicas at ams did not become ready, and are placed elsewhere.
              runbook: docs/runbook.md#cdnsitestalled

  - name: the proxies do not do as they are asked
    interval: 1m
    input_series:
      - {series: 'cdn_role{job="c", instance="a", role="leading"}', values: 1x10}
      - {series: 'cdn_broker_connected{job="c", instance="a"}', values: 1x10}
      - {series: 'cdn_site_unreachable_nodes{job="c", instance="a", site="ams"}', values: 0 2x9}
      - {series: 'cdn_site_unreachable_nodes{job="c", instance="a", site="old"}', values: 2x10}
      - {series: 'cdn_site_drained{job="c", instance="a", site="old"}', values: 1x10}
      - {series: 'cdn_split_deviation_ratio{job="c", instance="a", node="paris", cause="not_followed"}', values: 0.3x10}
      - {series: 'cdn_split_deviation_ratio{job="c", instance="a", node="rome", cause="ramp"}', values: 0.9x10}
      - {series: 'cdn_node_problems{job="c", instance="a", node="paris"}', values: 1x10}
      - {series: 'cdn_node_problems{job="c", instance="b", node="paris"}', values: 1x10}
    alert_rule_test:
      - {eval_time: 1m, alertname: CdnSiteUnreachable, exp_alerts: []}
      - eval_time: 3m
        alertname: CdnSiteUnreachable
        exp_alerts:
          - exp_labels: {severity: critical, job: c, instance: a, site: ams}
            exp_annotations:
              summary: Site ams cannot be used from 2 access nodes.
              runbook: docs/runbook.md#cdnsiteunreachable
      - {eval_time: 4m, alertname: CdnSplitNotFollowed, exp_alerts: []}
      - eval_time: 7m
        alertname: CdnSplitNotFollowed
        exp_alerts:
          - exp_labels: {severity: warning, job: c, instance: a, node: paris, cause: not_followed}
            exp_annotations:
              summary: 30% of the traffic from paris is not where it is wanted (not_followed).
              runbook: docs/runbook.md#cdnsplitnotfollowed
      - {eval_time: 4m, alertname: CdnProxyProblem, exp_alerts: []}
      - eval_time: 7m
        alertname: CdnProxyProblem
        exp_alerts:
          - exp_labels: {severity: warning, job: c, instance: a, node: paris}
            exp_annotations:
              summary: The agent at paris reports a fault that defeats steering.
              runbook: docs/runbook.md#cdnproxyproblem

  - name: the reserve for a lost site is missing for long
    interval: 1m
    input_series:
      - {series: 'cdn_role{job="c", instance="a", role="leading"}', values: 1x20}
      - {series: 'cdn_broker_connected{job="c", instance="a"}', values: 1x20}
      - {series: 'cdn_unsurvived_ratio{job="c", instance="a", site="ams"}', values: 0.2x20}
      - {series: 'cdn_unsurvived_ratio{job="c", instance="a", site="fra"}', values: 0.2x5 0x15}
    alert_rule_test:
      - {eval_time: 10m, alertname: CdnSiteLossNotSurvived, exp_alerts: []}
      - eval_time: 18m
        alertname: CdnSiteLossNotSurvived
        exp_alerts:
          - exp_labels: {severity: warning, job: c, instance: a, site: ams}
            exp_annotations:
              summary: Losing ams would strand 20% of demand.
              runbook: docs/runbook.md#cdnsitelossnotsurvived
