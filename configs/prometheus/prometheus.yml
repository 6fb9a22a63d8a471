# One job for each group of RaidNodes. The rules expect its name to start with hdfsraid.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml, volume_alerts.yml]

scrape_configs:
  - job_name: hdfsraid
    scheme: https
    tls_config: {ca_file: /etc/prometheus/hdfsraid-ca.pem}
    authorization: {credentials_file: /etc/prometheus/hdfsraid-token}
    static_configs:
      - targets: [raid1.example.com:50091, raid2.example.com:50091, raid3.example.com:50091]

  # One target for each volume that this machine serves. The rules expect the name to start with raidvolume.
  - job_name: raidvolume
    static_configs:
      - targets: [127.0.0.1:29100, 127.0.0.1:29101]
