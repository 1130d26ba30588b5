# Envoy as an access node. Each content needs a route and a cluster like these.

node: {id: paris, cluster: cdn}

admin:
  address: {socket_address: {address: 127.0.0.1, port_value: 9901}}

static_resources:
  listeners:
    - address: {socket_address: {address: 0.0.0.0, port_value: 10000}}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: cdn
                http_filters:
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
                route_config:
                  virtual_hosts:
                    - name: cdn
                      domains: ["*"]
                      routes:
                        - match: {prefix: /video/}
                          route: {cluster: video, timeout: 0s}    # a download may take long
                      # Until the health check notices a dead site, its requests go elsewhere.
                      retry_policy:
                        retry_on: connect-failure,reset-before-request
                        num_retries: 5
                        retry_host_predicate:
                          - name: envoy.retry_host_predicates.previous_hosts
                            typed_config:
                              "@type": type.googleapis.com/envoy.extensions.retry.host.previous_hosts.v3.PreviousHostsPredicate
                        host_selection_retry_max_attempts: 10
                        retry_priority:
                          name: envoy.retry_priorities.previous_priorities
                          typed_config:
                            "@type": type.googleapis.com/envoy.extensions.retry.priority.previous_priorities.v3.PreviousPrioritiesConfig
                            update_frequency: 2    # at 1, they would pass a live site for the origin

  clusters:
    - name: video
      type: EDS
      eds_cluster_config:
        eds_config:
          path_config_source: {path: /var/lib/cdn-access-agent/video.json}
      connect_timeout: 2s
      common_lb_config:
        locality_weighted_lb_config: {}
        update_merge_window: 0s                # by default, a change may wait a second
        ignore_new_hosts_until_first_hc: true  # or a new endpoint is reported down at first
      ignore_health_on_host_removal: true    # or a removed endpoint is used while it is healthy
      circuit_breakers:
        thresholds: [{max_retries: 1024}]    # by default, only three requests may retry at once
      health_checks:
        - http_health_check:
            path: /healthz
            # By default, sites that redirect or lack this path would lose all traffic to the origin.
            expected_statuses: [{start: 200, end: 500}]
          interval: 1s
          no_traffic_interval: 1s            # by default, an idle cluster is checked once a minute
          timeout: 2s
          unhealthy_threshold: 2
          healthy_threshold: 1
