global:
  # Short, so that the demo moves. A real fleet does well with 15s.
  scrape_interval: 2s
  evaluation_interval: 10s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: aoisched
    file_sd_configs:
      - files: [targets.yml]
