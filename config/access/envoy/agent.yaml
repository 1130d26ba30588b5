# An access agent beside the Envoy of bootstrap.yaml. docs/envoy.md lists every key.

mqtt:
  host: broker.example.net

envoy:
  admin: http://127.0.0.1:9901
  folder: /var/lib/cdn-access-agent    # holds video.json
  contents:
    video:
      ams: [192.0.2.10:8080, 192.0.2.11:8080]
      fra: 192.0.2.20:8080
      origin: 192.0.2.80:8080
