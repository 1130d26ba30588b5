# The broker, the controller, Prometheus and Grafana on one Linux host. docs/deploying.md has the
# steps that come first. They share the host's network, so every file here is the one that an
# install without containers uses, and only the broker listens beyond loopback.
name: cdn-controller

x-common: &common
  network_mode: host
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  broker:
    <<: *common
    image: eclipse-mosquitto:2.0
    user: "${OWNER:?set it to UID:GID in deploy/.env}"
    command: [mosquitto, -c, /etc/mosquitto/cdn/mosquitto.conf]
    volumes:
      - ./mosquitto:/etc/mosquitto/cdn:ro
      - ./data/broker:/var/lib/mosquitto

  controller:
    <<: *common
    build: {context: .., dockerfile: deploy/Dockerfile}
    user: "${OWNER:?set it to UID:GID in deploy/.env}"
    init: true
    read_only: true
    tmpfs: [/tmp]
    stop_grace_period: 60s
    depends_on: [broker]
    volumes:
      - ./controller:/etc/cdn-controller:ro
      - ./data/controller:/var/lib/cdn-controller

  prometheus:
    <<: *common
    image: prom/prometheus:v3.5.0
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --web.listen-address=127.0.0.1:9090
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  grafana:
    <<: *common
    image: grafana/grafana:12.1.0
    environment:
      GF_SERVER_HTTP_ADDR: 127.0.0.1
      GF_SECURITY_ADMIN_PASSWORD: "${GRAFANA_PASSWORD:?set it in deploy/.env}"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/cdn-controller.json
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana

volumes:
  prometheus:
  grafana:
