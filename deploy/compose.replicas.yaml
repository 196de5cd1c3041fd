# The demo with two replicas on PostgreSQL: docker compose -f compose.replicas.yaml up
name: aoisched-replicas

x-replica: &replica
  extends: { file: compose.yaml, service: scheduler }
  environment:
    AOISCHED_STORE: postgresql://aoisched@postgres:5432/aoisched
    PGPASSWORD: &password ${POSTGRES_PASSWORD:-only-for-the-demo}
  depends_on:
    postgres:
      condition: service_healthy

x-access-point: &access-point
  environment: &both-replicas
    AOISCHED_SERVER: scheduler:50051,scheduler-2:50051
  depends_on:
    scheduler-2:
      condition: service_healthy

services:
  postgres:
    image: postgres:17.6-bookworm
    environment:
      POSTGRES_USER: aoisched
      POSTGRES_PASSWORD: *password
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=aoisched]
      interval: 2s
      retries: 30
    restart: unless-stopped

  # Compose 2.26 to 2.40 ignores !reset inside an anchor, so each replica has its own.
  scheduler:
    <<: *replica
    volumes: !reset []

  scheduler-2:
    <<: *replica
    volumes: !reset []
    ports: !override
      - 127.0.0.1:50052:50051

  myopic:
    <<: *access-point
    extends: { file: compose.yaml, service: myopic }

  default:
    <<: *access-point
    extends: { file: compose.yaml, service: default }

  priced:
    <<: *access-point
    extends: { file: compose.yaml, service: priced }

  targets:
    <<: *access-point
    extends: { file: compose.yaml, service: targets }

  dashboard:
    extends: { file: compose.yaml, service: dashboard }
    environment: *both-replicas

  prometheus:
    extends: { file: compose.yaml, service: prometheus }
    volumes:
      - ./prometheus/targets.replicas.yml:/etc/prometheus/targets.yml:ro

  grafana:
    extends: { file: compose.yaml, service: grafana }

volumes:
  database:
  metrics:
