# The access agent that steers one node's clients through PowerDNS. docs/dns.md lists every key.

mqtt:
  host: broker.example.net

dns:
  api: http://127.0.0.1:8081
  api_key_file: pdns-api-key
  servers: [127.0.0.1:53]      # every name server of the zone, the API's own first
  zone: cdn.example.net
  ttl: 30s
  networks: [10.0.0.0/8]       # leave it out for the one node that takes all other clients
  port: 80
  health:
    path: /healthz             # without a path, a site only has to accept a connection
  contents:
    video:
      name: video.cdn.example.net
      sites:
        ams: [192.0.2.10, 192.0.2.11]
        fra: 192.0.2.20
        origin: 192.0.2.80
