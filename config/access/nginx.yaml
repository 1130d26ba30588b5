# An access agent beside nginx, which counts by following the access log. docs/agents.md shows
# the lines that nginx.conf needs.

mqtt:                          # for the broker of deploy/mosquitto
  host: broker.example.net     # a name in the broker's certificate
  port: 8883
  tls: {ca_file: ca.crt}       # a copy of deploy/pki/ca.crt
  username: paris              # the same as --node
  password_file: mqtt-password # owned by the agent's user, cdn-agent, with mode 600

nginx:
  file: /var/lib/cdn-access-agent/split.conf
  style: upstream
  # Only root can test the whole of nginx.conf, so test the generated file on its own.
  test: [nginx, -e, stderr, -t, -c, /etc/cdn-controller/access/nginx-test.conf]
  reload: [systemctl, --no-ask-password, reload, nginx.service]
  verify_url: http://127.0.0.1:8081/cdn-version
  health:
    path: /healthz             # without a path, a site only has to accept a connection
  contents:
    video: &addresses
      ams: ams.example.net:8080
      fra: fra.example.net:8080
      origin: origin.example.net:80
    images: *addresses

logs:
  files: [/var/log/nginx/access.log]
  rules:
    - {prefix: /video/, content: video}
    - {prefix: /images/, content: images}
