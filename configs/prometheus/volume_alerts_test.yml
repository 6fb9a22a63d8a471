# promtool test rules volume_alerts_test.yml
# Each check lists all the alerts that fire, so it also shows that the others do not.
rule_files: [volume_alerts.yml]
evaluation_interval: 1m

tests:
  - name: the NameNode is away for ten minutes
    interval: 1m
    input_series:
      - {series: 'hdfsraid_volume_flush_failing{job="raidvolume", instance="a", volume="home"}', values: 0x4 1x9 0x70}
      - {series: 'hdfsraid_volume_flush_failures_total{job="raidvolume", instance="a", volume="home"}', values: 0x4 2+2x9 20x70}
    promql_expr_test:
      - {eval_time: 9m, expr: &firing 'count by (alertname) (ALERTS{alertstate="firing"})', exp_samples: []}
      - {eval_time: 10m, expr: *firing, exp_samples: [{labels: '{alertname="HdfsraidVolumeFlushFailing"}', value: 1}]}
      - {eval_time: 16m, expr: *firing, exp_samples: [{labels: '{alertname="HdfsraidVolumeFlushUnreliable"}', value: 1}]}
      - {eval_time: 80m, expr: *firing, exp_samples: []}

  - name: one flush fails
    interval: 1m
    input_series:
      - {series: 'hdfsraid_volume_flush_failing{job="raidvolume", instance="a", volume="home"}', values: 0x4 1 0x20}
      - {series: 'hdfsraid_volume_flush_failures_total{job="raidvolume", instance="a", volume="home"}', values: 0x4 1x21}
    promql_expr_test:
      - {eval_time: 6m, expr: *firing, exp_samples: []}
      - {eval_time: 15m, expr: *firing, exp_samples: []}

  - name: a flush hangs
    interval: 1m
    input_series:
      - {series: 'hdfsraid_volume_unflushed_age_seconds{job="raidvolume", instance="a", volume="home"}', values: 0+60x30}
      - {series: 'hdfsraid_volume_idle_seconds{job="raidvolume", instance="a", volume="home"}', values: 300x30}
      - {series: 'hdfsraid_volume_flush_failing{job="raidvolume", instance="a", volume="home"}', values: 0x30}
    promql_expr_test:
      - {eval_time: 21m, expr: *firing, exp_samples: []}
      - {eval_time: 22m, expr: *firing, exp_samples: [{labels: '{alertname="HdfsraidVolumeFlushLate"}', value: 1}]}
    alert_rule_test:
      - eval_time: 25m
        alertname: HdfsraidVolumeFlushLate
        exp_alerts:
          - exp_labels: {job: raidvolume, instance: a, volume: home, severity: critical}
            exp_annotations:
              summary: The flush of volume home is 20m 0s late
              description: Check the NameNode, the DataNodes and the server's log. Keep the cache_dir.

  - name: a long idle is no fault
    interval: 1m
    input_series:
      - {series: 'hdfsraid_volume_unflushed_age_seconds{job="raidvolume", instance="a", volume="home"}', values: 0+60x60}
      - {series: 'hdfsraid_volume_idle_seconds{job="raidvolume", instance="a", volume="home"}', values: 3600x60}
    promql_expr_test:
      - {eval_time: 60m, expr: *firing, exp_samples: []}

  - name: a burst fills the cache, and later it stays full
    interval: 1m
    input_series:
      - {series: 'hdfsraid_volume_unflushed_bytes{job="raidvolume", instance="a", volume="home"}', values: 94x5 50x3 94x15}
      - {series: 'hdfsraid_volume_unflushed_limit_bytes{job="raidvolume", instance="a", volume="home"}', values: 100x25}
    promql_expr_test:
      - {eval_time: 5m, expr: *firing, exp_samples: []}
      - {eval_time: 19m, expr: *firing, exp_samples: []}
      - {eval_time: 20m, expr: *firing, exp_samples: [{labels: '{alertname="HdfsraidVolumeCacheFull"}', value: 1}]}

  - name: others fill the disk, and the clean chunks give way
    interval: 1m
    input_series:
      - {series: 'hdfsraid_volume_unflushed_bytes{job="raidvolume", instance="a", volume="home"}', values: 20x40}
      - {series: 'hdfsraid_volume_unflushed_limit_bytes{job="raidvolume", instance="a", volume="home"}', values: 100x40}
      - {series: 'hdfsraid_volume_cache_disk_free_bytes{job="raidvolume", instance="a", volume="home"}', values: 10x40}
      - {series: 'hdfsraid_volume_cached_bytes{job="raidvolume", instance="a", volume="home"}', values: 90x19 0x20}
    promql_expr_test:
      - {eval_time: 19m, expr: *firing, exp_samples: []}
      - {eval_time: 30m, expr: *firing, exp_samples: [{labels: '{alertname="HdfsraidVolumeCacheDiskLow"}', value: 1}]}

  - name: packs are lost
    interval: 1m
    input_series:
      - {series: 'hdfsraid_volume_read_only{job="raidvolume", instance="a", volume="home"}', values: 0x2 1x5}
    promql_expr_test:
      - {eval_time: 2m, expr: *firing, exp_samples: []}
      - {eval_time: 4m, expr: *firing, exp_samples: [{labels: '{alertname="HdfsraidVolumeReadOnly"}', value: 1}]}

  - name: scheduled snapshots fail
    interval: 1m
    input_series:
      - {series: 'hdfsraid_volume_snapshots_behind{job="raidvolume", instance="a", volume="home"}', values: 1x20}
    promql_expr_test:
      - {eval_time: 14m, expr: *firing, exp_samples: []}
      - {eval_time: 15m, expr: *firing, exp_samples: [{labels: '{alertname="HdfsraidVolumeSnapshotsBehind"}', value: 1}]}

  - name: a server stops, and so does a RaidNode
    interval: 1m
    input_series:
      - {series: 'up{job="raidvolume", instance="a"}', values: 1x4 0x5}
      - {series: 'up{job="hdfsraid", instance="b"}', values: 0x10}
    promql_expr_test:
      - {eval_time: 6m, expr: *firing, exp_samples: []}
      - {eval_time: 7m, expr: *firing, exp_samples: [{labels: '{alertname="HdfsraidVolumeDown"}', value: 1}]}
