apiVersion: 1
providers:
  - name: cdn-controller
    type: file
    options:
      path: /etc/grafana/dashboards
