# Scrapes a daemon with `http: {port: 8080}` on the same computer. List one target for each shard.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - prometheus-rules.yml

scrape_configs:
  - job_name: shm-daemon
    # authorization: {credentials_file: /etc/prometheus/shm-token}
    static_configs:
      - targets: ["127.0.0.1:8080"]
