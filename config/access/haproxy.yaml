# An access agent beside HAProxy. Without TLS or renaming, flags alone will do:
#
#   cdn-controller agent access --node paris --mqtt HOST:PORT --haproxy /run/haproxy/admin.sock
#
# Paths are relative to this file. docs/agents.md lists every key.

mqtt:                          # for the broker of deploy/mosquitto
  host: broker.example.net     # a name in the broker's certificate
  port: 8883
  tls: {ca_file: ca.crt}       # a copy of deploy/pki/ca.crt
  username: paris              # the same as --node
  password_file: mqtt-password # owned by the agent's user, cdn-agent, with mode 600

period: 10s                    # the controller's sample_period, or less

haproxy:
  socket: /run/haproxy/admin.sock
  backends:                    # backend: content, where the names differ
    be_video: video
  servers:                     # server: site; the servers of one site keep their ratio
    ams1: ams
    ams2: ams
  unmanaged: [be_shop]         # backends that are neither counted nor steered
