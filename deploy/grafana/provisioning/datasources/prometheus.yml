apiVersion: 1
datasources:
  - name: Prometheus
    # The dashboard names this UID.
    uid: aoisched-prometheus
    type: prometheus
    access: proxy
    url: http://prometheus:9090
    isDefault: true
    jsonData:
      # The same as Prometheus's scrape_interval, or $__rate_interval finds no data.
      timeInterval: 2s
