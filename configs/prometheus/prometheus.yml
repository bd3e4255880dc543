global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - irsd-alerts.yml

scrape_configs:
  - job_name: irsd
    static_configs:
      - targets: ["127.0.0.1:9470"]  # list each daemon's metrics address
