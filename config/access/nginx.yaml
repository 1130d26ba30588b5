# An access agent beside nginx, which counts by following the access log. docs/agents.md shows
# the lines that nginx.conf needs.

mqtt:
  host: broker.example.net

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
