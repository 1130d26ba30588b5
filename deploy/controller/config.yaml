# A starting point for the broker of deploy/mosquitto. docs/config.md lists every setting.
mqtt:
  host: localhost
  port: 8883
  username: cdn-controller
  password_credential: mqtt-password
  tls: {ca_file: ca.crt}

# Replace the rest with your own network.
contents:
  video: {replica_capacity: 100}
sites:
  ams: {max_replicas: 20}
  fra: {max_replicas: 20}
access_nodes:
  paris: {distances: {ams: 9, fra: 11}}
  warsaw: {distances: {ams: 24, fra: 18}}
