# yaml-language-server: $schema=schema.json
#
# Every setting, at its default. Only contents, sites and access_nodes are required.
# A setting that is commented out is unset; its value here is an example.
# Durations take a unit: 500ms, 10s, 5m, 2h, 1d. Paths are relative to this file.

# What is served.
contents:
  video: {replica_capacity: 100}   # requests a second that one replica serves
  images: {replica_capacity: 400, response_size: 80kB}

# Where replicas can run.
sites:
  ams:
    max_replicas: 20
    # max_bandwidth: 10Gbit/s
    # maintain_cost: 12
    # min_replicas: {video: 1}
    # pinned: {images: 2}
    # drain: true
  fra:
    max_replicas: 20
    # fixed: {video: 6, images: 2}

# Where requests arrive. A site with no distance is out of reach.
access_nodes:
  paris:
    distances: {ams: 9, fra: 10}
    # max_distance: 30
    # pinned_split: {video: {ams: 0.3, fra: 0.7}}
  berlin:
    distances: {ams: 12, fra: 8}

# Demand that you know is coming.
# events:
#   - name: cup final
#     start: 2030-05-25T18:45:00Z
#     end: 2030-05-25T21:30:00Z
#     content: video
#     extra_rate: 900
#     access_nodes: [paris]

# Where learned state is kept. Under systemd the default is the unit's state directory.
# state_dir: /var/lib/cdn-controller
# How often demand is measured and the splits are revised.
sample_period: 10s
# How often replica counts are planned. A multiple of `sample_period`.
interval: 1m
# The share of the time for which a site may get more requests for a content than its replicas
# can serve. A smaller value keeps more spare replicas.
epsilon: 0.01
# No request is sent further. Unset: no limit.
# max_distance: 65
# With 1, keep enough ready replicas to carry the forecast when any one site is lost.
survive: 0
# Keep learning and exporting, but change nothing, except to steer around a failure.
paused: false

mqtt:
  # The broker's name or address.
  host: 127.0.0.1
  # The broker's port.
  port: 1883
  # First part of every topic.
  prefix: cdn
  # Start a broker inside the daemon, on loopback at `port`.
  embedded: false
  # User name at the broker.
  # username: controller
  # File that holds the password.
  # password_file: /etc/cdn-controller/mqtt-password
  # Name of a systemd credential that holds the password.
  # password_credential: mqtt-password
  # Connect with TLS. `{}` trusts the system's authorities.
  # tls: {ca_file: ca.pem, cert_file: controller.pem, key_file: controller.key}
  # The broker sends a silent client's last will after one and a half times this.
  keepalive: 10s

http:
  # Address of the status page, `/metrics`, `/healthz` and `/readyz`. Port 0 takes a free one.
  listen: 127.0.0.1:9464

log:
  # The least severe lines that are written. One of debug, info, warning, error.
  level: info
  # `json` writes one object a line. One of text, json.
  format: text

metrics:
  # Also export demand and forecast for each (access node, content).
  per_node: false

limits:
  # Larger messages are refused unread.
  payload_bytes: 1048576
  # The most from one access node or site, averaged over ten seconds.
  messages_per_second: 200
  # The most agents that may report for one access node.
  reporters: 64
  # Names outside the config that are logged and shown. The rest are only counted.
  unknown_names: 100

costs:
  # The cost of one request a second over one unit of distance.
  distance: 0.005
  # The cost of holding a replica through an interval.
  maintain: 10
  # The cost of adding a replica.
  add: 4
  # The cost of removing a replica.
  remove: 0

rollout:
  # Wait for the agents' status. `false`: there are no agents, so trust `warmup`.
  confirm: true
  # Time that a new replica needs before it can serve.
  warmup: 30s
  # A replica stays this long after the last plan that needed it to serve. Unset: the warm-up and
  # two intervals.
  # scale_down_delay: 5m
  # A replica that is not ready this long after its warm-up is placed elsewhere. Unset: ten
  # intervals.
  # ready_timeout: 10m
  # A command that is unconfirmed for this long is sent again, and its node is planned at the old
  # split. Unset: two intervals.
  # confirm_timeout: 2m
  # Time that a site's agent may be away before anything moves. A site that has failed must also
  # stay up this long before it is used again, and twice as long after each relapse.
  grace: 10s
  # A site that is cold for a content takes this long to reach its full load, and a drained one as
  # long to lose it. Caches are cold when new, or idle for as long. A failure never waits.
  ramp: 0s

demand:
  # Time until a silent reporter is dropped, if others report for its node. Replicas that were
  # adopted at start-up wait as long for a node that has never reported.
  forget_after: 15m
  # Read demand from Prometheus, alone or beside the agents' counters.
  # prometheus: {url: 'http://127.0.0.1:9090', counter: edge_requests_total}

forecast:
  # `paper` is plain RLS with a Gaussian margin and no feedback. One of default, paper.
  method: default
  # Past samples in each autoregression.
  order: 3
  # Weight that a sample keeps with each later one. Lower adapts faster and is noisier.
  forgetting: 0.99

routing:
  # Revise the split each sample and solve at once on a surge. `false`: only each interval.
  revise: true
  # A change of share smaller than this is not published, unless it prevents overload.
  min_shift: 0.02

solver:
  # How each placement is solved. One of default, paper, greedy, exact.
  method: default
  # The time for one solve. Unset: half the interval, at most a minute.
  # time_limit: 20s
  # Stop after this much work, so that a solve repeats exactly.
  # work_limit: 1000
  # Stop once the plan is proven within this share of the optimum.
  gap: 0.002
  # Cores to use. Unset: all.
  # workers: 2
  # Address of a Dask scheduler to solve on. Needs the `dask` extra.
  # scheduler: tcp://127.0.0.1:8786
  # Keep this many of the latest problems in `state_dir/problems`, for `solve`.
  save_problems: 0

distances:
  # CSV matrix with a row for each access node and a column for each site.
  # table: distances.csv
  # GraphML or GML map. Distances are the shortest paths along it.
  # topology: backbone.graphml
  # Multiplies distances from a topology or coordinates. 0.01 turns km into about the milliseconds
  # of a round trip in fibre.
  scale: 1
