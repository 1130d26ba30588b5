global:
  evaluation_interval: 30s

rule_files:
  - alerts.yml

scrape_configs:
  # CdnControllerDown knows the job by this name. List a standby or a shadow here too.
  - job_name: cdn-controller
    # One scrape for each sample_period.
    scrape_interval: 10s
    static_configs:
      - targets: ["127.0.0.1:9464"]
