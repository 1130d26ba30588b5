# An access agent beside HAProxy. Without TLS or renaming, flags alone will do:
#
#   cdn-controller agent access --node paris --mqtt HOST:PORT --haproxy /run/haproxy/admin.sock
#
# Paths are relative to this file. docs/agents.md lists every key.

mqtt:                          # the same keys as in the controller's config
  host: broker.example.net
  port: 8883
  tls: {}
  username: paris
  password_file: mqtt-password

period: 10s                    # the controller's sample_period, or less

haproxy:
  socket: /run/haproxy/admin.sock
  backends:                    # backend: content, where the names differ
    be_video: video
  servers:                     # server: site; the servers of one site keep their ratio
    ams1: ams
    ams2: ams
