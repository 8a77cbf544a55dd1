apiVersion: 1
providers:
  - name: Voltloop
    folder: Voltloop
    type: file
    options:
      path: /etc/grafana/dashboards
