global:
  # Short, so that the demo moves. Past a few thousand access points use 15s, which also allows a
  # scrape 10s. Grafana's timeInterval, in ../grafana/provisioning/datasources, must be the same.
  scrape_interval: 2s
  evaluation_interval: 10s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: aoisched
    file_sd_configs:
      - files: [targets.yml]
