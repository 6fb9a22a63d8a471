# promtool test rules alerts_test.yml
# Each check lists all the alerts that fire, so it also shows that the others do not.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a rack stops under rs, and is repaired
    interval: 1m
    input_series:
      - {series: 'hdfsraid_stripes{job="hdfsraid", instance="a", margin="0"}', values: 0x30}
      - {series: 'hdfsraid_stripes{job="hdfsraid", instance="a", margin="1"}', values: 0x4 7x9 0x15}
      - {series: 'hdfsraid_stripes{job="hdfsraid", instance="a", margin="4"}', values: 9x4 0x9 9x15}
      - {series: 'hdfsraid_degraded_stripes{job="hdfsraid", instance="a"}', values: 0x4 9x9 0x15}
    promql_expr_test:
      - {eval_time: 4m, expr: &firing 'count by (alertname) (ALERTS{alertstate="firing"})', exp_samples: []}
      - {eval_time: 5m, expr: *firing, exp_samples: []}
      - {eval_time: 6m, expr: *firing, exp_samples: [{labels: '{alertname="HdfsraidStripeAtRisk"}', value: 1}]}
      - {eval_time: 15m, expr: *firing, exp_samples: []}
    alert_rule_test:
      - eval_time: 6m
        alertname: HdfsraidStripeAtRisk
        exp_alerts:
          - exp_labels: {job: hdfsraid, severity: critical}
            exp_annotations:
              summary: 7 stripes may not survive two more losses
              description: Restart no DataNode. raidshell status shows the repairs.

  - name: whole xor and tornado files
    interval: 1m
    input_series:
      - {series: 'hdfsraid_stripes{job="hdfsraid", instance="a", margin="0"}', values: 0x30}
      - {series: 'hdfsraid_stripes{job="hdfsraid", instance="a", margin="1"}', values: 5x30}
      - {series: 'hdfsraid_stripes{job="hdfsraid", instance="a", margin="3"}', values: 5x30}
      - {series: 'hdfsraid_degraded_stripes{job="hdfsraid", instance="a"}', values: 0x30}
    promql_expr_test:
      - {eval_time: 30m, expr: *firing, exp_samples: []}

  - name: one node stops under rs
    interval: 1m
    input_series:
      - {series: 'hdfsraid_stripes{job="hdfsraid", instance="a", margin="0"}', values: 0x30}
      - {series: 'hdfsraid_stripes{job="hdfsraid", instance="a", margin="1"}', values: 0x30}
      - {series: 'hdfsraid_stripes{job="hdfsraid", instance="a", margin="3"}', values: 5x30}
      - {series: 'hdfsraid_degraded_stripes{job="hdfsraid", instance="a"}', values: 5x30}
    promql_expr_test:
      - {eval_time: 30m, expr: *firing, exp_samples: []}

  - name: xor is down to its last replicas, with no block lost
    interval: 1m
    input_series:
      - {series: 'hdfsraid_stripes{job="hdfsraid", instance="a", margin="0"}', values: 1x30}
      - {series: 'hdfsraid_stripes{job="hdfsraid", instance="a", margin="1"}', values: 0x30}
      - {series: 'hdfsraid_degraded_stripes{job="hdfsraid", instance="a"}', values: 0x30}
    promql_expr_test:
      - {eval_time: 1m, expr: *firing, exp_samples: [{labels: '{alertname="HdfsraidStripeAtRisk"}', value: 1}]}

  - name: the leader changes while a stripe is at risk
    interval: 1m
    input_series:
      - {series: 'hdfsraid_stripes{job="hdfsraid", instance="a", margin="0"}', values: 1x4 stale}
      - {series: 'hdfsraid_stripes{job="hdfsraid", instance="b", margin="0"}', values: _x5 1x9}
    promql_expr_test:
      - {eval_time: 4m, expr: *firing, exp_samples: [{labels: '{alertname="HdfsraidStripeAtRisk"}', value: 1}]}
      - {eval_time: 5m, expr: *firing, exp_samples: [{labels: '{alertname="HdfsraidStripeAtRisk"}', value: 1}]}

  - name: data is lost
    interval: 1m
    input_series:
      - {series: 'hdfsraid_unrecoverable_files{job="hdfsraid", instance="a"}', values: 0x4 2x9}
    promql_expr_test:
      - {eval_time: 5m, expr: *firing, exp_samples: []}
      - {eval_time: 6m, expr: *firing, exp_samples: [{labels: '{alertname="HdfsraidDataLost"}', value: 1}]}

  - name: a restore that is refused
    interval: 1m
    input_series:
      - {series: 'hdfsraid_unprotected_files{job="hdfsraid", instance="a"}', values: 1x4 0x14 1x20}
    promql_expr_test:
      - {eval_time: 4m, expr: *firing, exp_samples: []}
      - {eval_time: 19m, expr: *firing, exp_samples: []}
      - {eval_time: 30m, expr: *firing, exp_samples: [{labels: '{alertname="HdfsraidFilesUnprotected"}', value: 1}]}

  - name: thin files
    interval: 1m
    input_series:
      - {series: 'hdfsraid_thin_files{job="hdfsraid", instance="a"}', values: 0x14 3x20}
    promql_expr_test:
      - {eval_time: 14m, expr: *firing, exp_samples: []}
      - {eval_time: 25m, expr: *firing, exp_samples: [{labels: '{alertname="HdfsraidThinFiles"}', value: 1}]}

  - name: a long repair that then stalls
    interval: 1m
    input_series:
      - {series: 'hdfsraid_lost_blocks{job="hdfsraid", instance="a"}', values: 500x120}
      - {series: 'hdfsraid_repaired_blocks_total{job="hdfsraid", instance="a"}', values: 0+1x60 60x60}
    promql_expr_test:
      - {eval_time: 60m, expr: *firing, exp_samples: []}
      - {eval_time: 110m, expr: *firing, exp_samples: [{labels: '{alertname="HdfsraidRepairStuck"}', value: 1}]}

  - name: a group loses its quorum
    interval: 1m
    input_series:
      - {series: 'up{job="hdfsraid", instance="a"}', values: 1x20}
      - {series: 'up{job="hdfsraid", instance="b"}', values: 1x20}
      - {series: 'hdfsraid_leader{job="hdfsraid", instance="a"}', values: 1x4 0x15}
      - {series: 'hdfsraid_leader{job="hdfsraid", instance="b"}', values: 0x20}
    promql_expr_test:
      - {eval_time: 4m, expr: *firing, exp_samples: []}
      - {eval_time: 6m, expr: *firing, exp_samples: [{labels: '{alertname="HdfsraidNoLeader"}', value: 1}]}

  - name: a follower is down
    interval: 1m
    input_series:
      - {series: 'up{job="hdfsraid", instance="a"}', values: 1x20}
      - {series: 'up{job="hdfsraid", instance="b"}', values: 1x4 0x15}
      - {series: 'hdfsraid_leader{job="hdfsraid", instance="a"}', values: 1x20}
      - {series: 'hdfsraid_raft_unreachable_members{job="hdfsraid", instance="a"}', values: 0x4 1x15}
    promql_expr_test:
      - {eval_time: 6m, expr: *firing, exp_samples: []}
      - {eval_time: 7m, expr: *firing, exp_samples: [{labels: '{alertname="HdfsraidRaidNodeDown"}', value: 1}]}
      - {eval_time: 15m, expr: *firing, exp_samples: [{labels: '{alertname="HdfsraidMemberUnreachable"}', value: 1}, {labels: '{alertname="HdfsraidRaidNodeDown"}', value: 1}]}

  - name: the only RaidNode is down
    interval: 1m
    input_series:
      - {series: 'up{job="hdfsraid", instance="a"}', values: 1x4 0x9}
      - {series: 'hdfsraid_leader{job="hdfsraid", instance="a"}', values: 1x4 stale}
    promql_expr_test:
      - {eval_time: 4m, expr: *firing, exp_samples: []}
      - {eval_time: 7m, expr: *firing, exp_samples: [{labels: '{alertname="HdfsraidNoLeader"}', value: 1}, {labels: '{alertname="HdfsraidRaidNodeDown"}', value: 1}]}

  - name: the NameNode is away
    interval: 1m
    input_series:
      - {series: 'hdfsraid_namenode_unreachable{job="hdfsraid", instance="a"}', values: 0x4 1x9}
    promql_expr_test:
      - {eval_time: 6m, expr: *firing, exp_samples: []}
      - {eval_time: 7m, expr: *firing, exp_samples: [{labels: '{alertname="HdfsraidNameNodeUnreachable"}', value: 1}]}

  - name: the scrubber falls behind
    interval: 1m
    input_series:
      - {series: 'hdfsraid_scrub_overdue_files{job="hdfsraid", instance="a"}', values: 0x69 4x70}
    promql_expr_test:
      - {eval_time: 69m, expr: *firing, exp_samples: []}
      - {eval_time: 130m, expr: *firing, exp_samples: [{labels: '{alertname="HdfsraidScrubOverdue"}', value: 1}]}

  - name: a rebuild that cannot finish
    interval: 1m
    input_series:
      - {series: 'hdfsraid_catalog_complete{job="hdfsraid", instance="a"}', values: 1x69 0x70}
    promql_expr_test:
      - {eval_time: 69m, expr: *firing, exp_samples: []}
      - {eval_time: 130m, expr: *firing, exp_samples: [{labels: '{alertname="HdfsraidCatalogIncomplete"}', value: 1}]}

  - name: a file that cannot be checked
    interval: 1m
    input_series:
      - {series: 'hdfsraid_round_failing{job="hdfsraid", instance="a", round="sweep"}', values: 0x39 1x40}
    promql_expr_test:
      - {eval_time: 39m, expr: *firing, exp_samples: []}
      - {eval_time: 71m, expr: *firing, exp_samples: [{labels: '{alertname="HdfsraidRoundFailing"}', value: 1}]}

  - name: a broken edit
    interval: 1m
    input_series:
      - {series: 'hdfsraid_config_refused{job="hdfsraid", instance="a"}', values: 0x9 1x9}
    promql_expr_test:
      - {eval_time: 9m, expr: *firing, exp_samples: []}
      - {eval_time: 15m, expr: *firing, exp_samples: [{labels: '{alertname="HdfsraidConfigRefused"}', value: 1}]}

  - name: a forgotten brake
    interval: 1m
    input_series:
      - {series: 'hdfsraid_paused{job="hdfsraid", instance="a", brake="repair"}', values: 1x400}
      - {series: 'hdfsraid_paused{job="hdfsraid", instance="a", brake="moves"}', values: 0x400}
    promql_expr_test:
      - {eval_time: 5h, expr: *firing, exp_samples: []}
      - {eval_time: 6h, expr: *firing, exp_samples: [{labels: '{alertname="HdfsraidBrakeLeftOn"}', value: 1}]}

  - name: the stand-in serves through a NameNode's restart and a DataNode's
    interval: 1m
    input_series:
      - {series: 'hdfsraid_stand_in_unserved_namenodes{job="hdfsraid", instance="a"}', values: 0x4 1x9 0x45}
      - {series: 'hdfsraid_stand_in_offered_blocks{job="hdfsraid", instance="a"}', values: 0x19 900x29 0x10}
      - {series: 'hdfsraid_stand_in_turned_away_blocks{job="hdfsraid", instance="a"}', values: 0x60}
      - {series: 'hdfsraid_stand_in_failed_total{job="hdfsraid", instance="a"}', values: 3x60}
    promql_expr_test:
      - {eval_time: 14m, expr: *firing, exp_samples: []}
      - {eval_time: 49m, expr: *firing, exp_samples: []}

  - name: three stand-ins are each in trouble
    interval: 1m
    input_series:
      - {series: 'hdfsraid_stand_in_unserved_namenodes{job="hdfsraid", instance="a"}', values: 1x20 0x400}
      - {series: 'hdfsraid_stand_in_turned_away_blocks{job="hdfsraid", instance="b"}', values: 0x29 5x10 0x380}
      - {series: 'hdfsraid_stand_in_failed_total{job="hdfsraid", instance="c"}', values: 0x29 2x390}
      - {series: 'hdfsraid_stand_in_offered_blocks{job="hdfsraid", instance="c"}', values: 7x420}
    promql_expr_test:
      - {eval_time: 15m, expr: *firing, exp_samples: [{labels: '{alertname="HdfsraidStandInUnserved"}', value: 1}]}
      - {eval_time: 32m, expr: *firing, exp_samples: [{labels: '{alertname="HdfsraidStandInFailing"}', value: 2}]}
      - {eval_time: 6h, expr: *firing, exp_samples: [{labels: '{alertname="HdfsraidBlocksLeftOnOffer"}', value: 1}]}
