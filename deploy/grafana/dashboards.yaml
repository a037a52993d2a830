apiVersion: 1
providers:
  - name: galecast
    type: file
    options: {path: /etc/grafana/dashboards}
