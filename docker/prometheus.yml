global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - rules/*.yaml

scrape_configs:
  # The rules and dashboards expect this job name, and a `service` label on each target.
  - job_name: voltloop
    honor_labels: true
    static_configs:
      - targets:
          - aligner:8080
          - zone-estimator:8080
          - refiner:8080
          - var-controller:8080
          - dispatcher:8080
          - scheduler:8080
    relabel_configs:
      - source_labels: [__address__]
        regex: (.*):\d+
        target_label: service
