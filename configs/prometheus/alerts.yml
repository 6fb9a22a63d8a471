# docs/monitoring.md explains these, and alerts_test.yml tests them.
groups:
  - name: hdfsraid
    rules:
      - alert: HdfsraidDataLost
        expr: max by (job) (hdfsraid_unrecoverable_files) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} files have bytes that cannot be rebuilt"
          description: Bring dead DataNodes back. raidshell fsck lists the files. Never run hdfs fsck -delete.

      # A whole tornado or turbo stripe has a margin of 1, so that counts only while blocks are lost.
      - alert: HdfsraidStripeAtRisk
        expr: |
          max by (job) (sum by (job, instance) (
            hdfsraid_stripes{margin="0"}
            or (hdfsraid_stripes{margin="1"} and on (job, instance) hdfsraid_degraded_stripes > 0)
          )) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} stripes may not survive two more losses"
          description: Restart no DataNode. raidshell status shows the repairs.

      - alert: HdfsraidFilesUnprotected
        expr: max by (job) (hdfsraid_unprotected_files) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} files have neither their replicas nor usable parity"
          description: raidshell fsck --json says why. Check quotas and safe mode.

      - alert: HdfsraidThinFiles
        expr: max by (job) (hdfsraid_thin_files) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} files are thin and have no parity"
          description: raidshell fsck lists them, and raidshell restore mends them.

      - alert: HdfsraidRepairStuck
        expr: |
          max by (job) (hdfsraid_lost_blocks) > 0
          unless sum by (job) (increase(hdfsraid_repaired_blocks_total[15m])) > 0
        for: 30m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} blocks are lost, and none is being rebuilt"
          description: raidshell status shows the failures and the brakes.

      # It counts targets, so it also fires when all of them are down.
      - alert: HdfsraidNoLeader
        expr: |
          count by (job) (up{job=~"hdfsraid.*"})
          unless count by (job) (hdfsraid_leader == 1)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No RaidNode leads, so nothing is repaired or watched"
          description: Start enough members for a majority.

      - alert: HdfsraidRaidNodeDown
        expr: up{job=~"hdfsraid.*"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped"
          description: Check the process, the token and the certificate.

      - alert: HdfsraidMemberUnreachable
        expr: max by (job) (hdfsraid_raft_unreachable_members) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The leader cannot reach {{ $value }} members"
          description: raidshell members names them. Check the Raft port and certificates.

      - alert: HdfsraidNameNodeUnreachable
        expr: hdfsraid_namenode_unreachable == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot reach the NameNode"
          description: Its log has the cause.

      - alert: HdfsraidStandInUnserved
        expr: hdfsraid_stand_in_unserved_namenodes > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The stand-in of {{ $labels.instance }} can offer nothing to {{ $value }} NameNodes"
          description: Stock readers may fail if a DataNode stops. raidshell status gives the cause.

      - alert: HdfsraidStandInFailing
        expr: hdfsraid_stand_in_turned_away_blocks > 0 or increase(hdfsraid_stand_in_failed_total[10m]) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The stand-in of {{ $labels.instance }} fails some readers"
          description: Its log has the reads that it could not decode. If it turns blocks away, raise memory.

      - alert: HdfsraidBlocksLeftOnOffer
        expr: max by (job) (hdfsraid_stand_in_offered_blocks) > 0
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: "Readers have relied on the stand-in for hours, now for {{ $value }} blocks"
          description: raidshell status shows the repairs, the brakes and any planned stop.

      - alert: HdfsraidScrubOverdue
        expr: max by (job) (hdfsraid_scrub_overdue_files) > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} files were scrubbed late"
          description: Raise scrub.bandwidth or scrub.period.

      - alert: HdfsraidCatalogIncomplete
        expr: max by (job) (hdfsraid_catalog_complete) == 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The catalog is incomplete, so figures are low and nothing is purged"
          description: raidshell status says whether the sweep is running, or why it failed.

      - alert: HdfsraidRoundFailing
        expr: max by (job, round) (hdfsraid_round_failing) == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.round }} round keeps failing, so some files go unchecked or untended"
          description: raidshell status gives the cause.

      - alert: HdfsraidConfigRefused
        expr: hdfsraid_config_refused == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its config, and would not start again with it"
          description: Its log names the line.

      - alert: HdfsraidBrakeLeftOn
        expr: max by (job, brake) (hdfsraid_paused) == 1
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.brake }} brake has been on for hours"
          description: raidshell resume takes it off.
