apiVersion: 1
providers:
  - name: aoisched
    type: file
    options:
      path: /etc/grafana/dashboards
