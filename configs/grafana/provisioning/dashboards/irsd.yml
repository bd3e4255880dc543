apiVersion: 1
providers:
  - name: irsd
    type: file
    options:
      path: /etc/grafana/dashboards
