# docs/monitoring.md explains these, and volume_alerts_test.yml tests them.
groups:
  - name: raidvolume
    rules:
      - alert: HdfsraidVolumeFlushFailing
        expr: hdfsraid_volume_flush_failing == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Volume {{ $labels.volume }} cannot flush its changes"
          description: raidvolume stats gives the cause. Keep the cache_dir.

      # This also catches a flush that hangs, and so never fails.
      - alert: HdfsraidVolumeFlushLate
        expr: hdfsraid_volume_unflushed_age_seconds - hdfsraid_volume_idle_seconds > 900
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The flush of volume {{ $labels.volume }} is {{ $value | humanizeDuration }} late"
          description: Check the NameNode, the DataNodes and the server's log. Keep the cache_dir.

      # Each success resets the first alert, which so misses failures that come and go.
      - alert: HdfsraidVolumeFlushUnreliable
        expr: increase(hdfsraid_volume_flush_failures_total[1h]) > 10 and hdfsraid_volume_flush_failing == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Many flushes of volume {{ $labels.volume }} have failed in the last hour"
          description: The server's log has the causes.

      - alert: HdfsraidVolumeCacheFull
        expr: hdfsraid_volume_unflushed_bytes / hdfsraid_volume_unflushed_limit_bytes > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Unflushed changes fill the cache of volume {{ $labels.volume }}, so writers wait or fail"
          description: If flushes succeed, the cluster is slower than the writers. A larger cache_size takes longer bursts.

      # Clean chunks give way to changes, so they count as room.
      - alert: HdfsraidVolumeCacheDiskLow
        expr: |
          hdfsraid_volume_cache_disk_free_bytes + hdfsraid_volume_cached_bytes
            < hdfsraid_volume_unflushed_limit_bytes - hdfsraid_volume_unflushed_bytes
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The cache's disk has less room than volume {{ $labels.volume }} counts on"
          description: Free some space on it, or lower cache_size.

      - alert: HdfsraidVolumeReadOnly
        expr: hdfsraid_volume_read_only == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Volume {{ $labels.volume }} is read-only, since some packs could not be read"
          description: Bring DataNodes back, and run raidvolume recover.

      - alert: HdfsraidVolumeSnapshotsBehind
        expr: hdfsraid_volume_snapshots_behind == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Volume {{ $labels.volume }} cannot keep its schedule of snapshots"
          description: The server's log has the cause.

      - alert: HdfsraidVolumeDown
        expr: up{job=~"raidvolume.*"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The volume server at {{ $labels.instance }} cannot be scraped"
          description: Start it with the same cache_dir. raidvolume stats shows whether it left changes there.
