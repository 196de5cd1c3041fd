# docker compose up. The dashboard is then at http://127.0.0.1:9465, and Grafana at :3000.
name: aoisched

x-aoisched: &aoisched
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

x-access-point: &access-point
  <<: *aoisched
  environment:
    AOISCHED_SERVER: scheduler:50051
  volumes:
    - ./demo.toml:/etc/aoisched/demo.toml:ro
  depends_on:
    scheduler:
      condition: service_healthy

services:
  scheduler:
    <<: *aoisched
    command: [serve]
    environment:
      AOISCHED_LISTEN: 0.0.0.0:50051
      AOISCHED_METRICS_LISTEN: 0.0.0.0:9464
      AOISCHED_STORE: /data/aoisched.db
      # Only this network and the host's loopback reach these ports.
      AOISCHED_ALLOW_INSECURE: "true"
    volumes:
      - state:/data
    tmpfs: [/tmp]
    ports:
      - 127.0.0.1:50051:50051
    healthcheck:
      test: [CMD, aoisched, health, --server, "127.0.0.1:50051"]
      interval: 10s
      timeout: 8s
      start_period: 20s

  myopic:
    <<: *access-point
    command: [simulate, /etc/aoisched/demo.toml, --forever, --period=0.025, --id=myopic, --policy=m-S]

  default:
    <<: *access-point
    command: [simulate, /etc/aoisched/demo.toml, --forever, --period=0.025, --id=default]

  priced:
    <<: *access-point
    command:
      [simulate, /etc/aoisched/demo.toml, --forever, --period=0.025, --id=priced, --policy=priced+link]

  targets:
    <<: *access-point
    command: [simulate, /etc/aoisched/targets.toml, --forever, --period=0.025]
    volumes:
      - ./targets.toml:/etc/aoisched/targets.toml:ro

  dashboard:
    <<: *aoisched
    command: [dashboard]
    environment:
      AOISCHED_SERVER: scheduler:50051
      AOISCHED_DASHBOARD_LISTEN: 0.0.0.0:9465
      # Only this network and the host's loopback reach this port.
      AOISCHED_DASHBOARD_ALLOW_PUBLIC: "true"
    tmpfs: [/tmp]
    ports:
      - 127.0.0.1:9465:9465

  prometheus:
    image: prom/prometheus:v3.5.0
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=2d
    volumes:
      - ./prometheus/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./prometheus/alerts.yml:/etc/prometheus/alerts.yml:ro
      - ./prometheus/targets.yml:/etc/prometheus/targets.yml:ro
      - metrics:/prometheus
    ports:
      - 127.0.0.1:9090:9090
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.1
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_AUTH_BASIC_ENABLED: "false"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/aoisched.json
    volumes:
      # Not the whole of provisioning, which would hide the image's other folders in it.
      - ./grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
    ports:
      - 127.0.0.1:3000:3000
    depends_on: [prometheus]
    restart: unless-stopped

volumes:
  state:
  metrics:
