# A site of nginx caches behind an nginx balancer, all started by the agent:
#
#   cdn-controller agent site --site ams --mqtt broker.example.net:1883 --config agent.yaml
#
# Paths are relative to this file. docs/agents.md lists every key.

# For the broker of deploy/mosquitto, uncomment this and leave out --mqtt:
# mqtt:
#   host: broker.example.net     # a name in the broker's certificate
#   port: 8883
#   tls: {ca_file: ca.crt}       # a copy of deploy/pki/ca.crt
#   username: ams                # the same as --site
#   password_file: mqtt-password # owned by the agent's user, cdn-agent, with mode 600

vars:
  listen: 127.0.0.1:8080       # where the access nodes send this site's traffic
  origin: 127.0.0.1:8000

contents:                      # each has a `location` in balancer.conf
  video:
    host: www.example.com      # as viewers send it, since it is part of the cache's key
    prefetch: [/video/intro.mp4]
  images: {}

max_replicas: 20               # as in the controller's config
first_port: 8100

templates:
  nginx.conf: cache.conf
process:
  command: [nginx, -e, stderr, -p, "{dir}", -c, nginx.conf]
  stop_signal: QUIT            # nginx finishes its requests; TERM would cut them

# For a unit a replica, put this in the place of `process`:
# systemd:
#   unit: cdn-cache@{slot}.service

balancer:
  file: "{dir}/replicas.conf"
  templates:
    nginx.conf: balancer.conf
  test: [nginx, -e, stderr, -p, "{dir}", -c, nginx.conf, -t]
  start: [nginx, -e, stderr, -p, "{dir}", -c, nginx.conf]
  reload: [nginx, -e, stderr, -p, "{dir}", -c, nginx.conf, -s, reload]
  verify_url: http://{listen}/cdn-version
