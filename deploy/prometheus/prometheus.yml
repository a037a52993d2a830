global:
  scrape_interval: 15s
rule_files: [alerts.yml]
scrape_configs:
  # By DNS, so that `docker compose up --scale worker=3` is scraped whole.
  - job_name: galecast-worker
    dns_sd_configs: [{names: [worker], type: A, port: 9464}]
  - job_name: galecast-scorer
    dns_sd_configs: [{names: [scorer], type: A, port: 9465}]
  - job_name: galecast-fleet
    dns_sd_configs: [{names: [fleet], type: A, port: 9466}]
