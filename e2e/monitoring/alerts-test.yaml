# For `promtool test rules`. Each alert needs a case that fires, and a one-line case in which it is quiet.
# Samples are a minute apart from 0m on, and `1x4` is five of them.
rule_files: [../../charts/redshank-operator/monitoring/alerts.yaml]
evaluation_interval: 1m
tests:
  - name: a failover is quiet, and an outage is not, even with no pod left to scrape
    interval: 1m
    input_series:
      - series: 'redshank_operator_leader{namespace="system"}'
        values: 1x10
      - series: 'redshank_operator_deployment_ready{namespace="shop", redshank="cache", topology="Sentinel"}'
        values: 1 0 1 1 0 0 0 1
      - series: 'redshank_operator_deployment_ready{namespace="shop", redshank="ring", topology="Cluster"}'
        values: 0x10
    alert_rule_test:
      - {eval_time: 1m, alertname: RedshankNoPrimary, exp_alerts: []}
      - {eval_time: 5m, alertname: RedshankNoPrimary, exp_alerts: []}
      - eval_time: 6m
        alertname: RedshankNoPrimary
        exp_alerts:
          - exp_labels: {severity: critical, namespace: shop, redshank: cache}
            exp_annotations:
              summary: shop/cache has no primary that serves.
              runbook_url: docs/runbook.md#redshanknoprimary
      - {eval_time: 7m, alertname: RedshankNoPrimary, exp_alerts: []}

  - name: a live copy has no primary by design, and without the operator the servers are believed
    interval: 1m
    input_series:
      - series: 'redshank_operator_leader{namespace="system"}'
        values: 1x4 stale
      - series: 'up{job="redshank", namespace="shop", redshank="cache", pod="cache-0-0", component="server", shard="0"}'
        values: 1x10
      - series: 'redis_instance_info{job="redshank", namespace="shop", redshank="cache", pod="cache-0-0", component="server", shard="0", role="slave"}'
        values: 1x10
      - series: 'redis_instance_info{job="redshank", namespace="shop", redshank="cache", pod="cache-sentinel-0", component="sentinel", role="master"}'
        values: 1x10
      - series: 'up{job="redshank", namespace="shop", redshank="store", pod="store-0-0", component="server", shard="0"}'
        values: 1x10
      - series: 'redis_instance_info{job="redshank", namespace="shop", redshank="store", pod="store-0-0", component="server", shard="0", role="master"}'
        values: 1x10
    alert_rule_test:
      - {eval_time: 4m, alertname: RedshankNoPrimary, exp_alerts: []}
      - eval_time: 7m
        alertname: RedshankNoPrimary
        exp_alerts:
          - exp_labels: {severity: critical, namespace: shop, redshank: cache}
            exp_annotations:
              summary: shop/cache has no primary that serves.
              runbook_url: docs/runbook.md#redshanknoprimary

  - name: a Cluster stops being ready, while another is being restored
    interval: 1m
    input_series:
      - series: 'redshank_operator_leader{namespace="system"}'
        values: 1x10
      - series: 'redshank_operator_deployment_ready{namespace="shop", redshank="ring", topology="Cluster"}'
        values: 1 0 1 1 0 0 0
      - series: 'redshank_operator_deployment_ready{namespace="shop", redshank="cache", topology="Sentinel"}'
        values: 0x10
      - series: 'redis_cluster_slots_ok{job="redshank", namespace="shop", redshank="restored", pod="restored-0-0", component="server", shard="0"}'
        values: 0x10
    alert_rule_test:
      - {eval_time: 3m, alertname: RedshankSlotsUncovered, exp_alerts: []}
      - eval_time: 6m
        alertname: RedshankSlotsUncovered
        exp_alerts:
          - exp_labels: {severity: critical, namespace: shop, redshank: ring}
            exp_annotations:
              summary: shop/ring has slots that no primary serves.
              runbook_url: docs/runbook.md#redshankslotsuncovered

  - name: without the operator, one node that is cut off is quiet, and a lost shard is not
    interval: 1m
    input_series:
      - series: 'redis_cluster_slots_ok{job="redshank", namespace="shop", redshank="ring", pod="ring-0-0", component="server", shard="0"}'
        values: 16384x4 10923x5
      - series: 'redis_cluster_slots_ok{job="redshank", namespace="shop", redshank="ring", pod="ring-1-0", component="server", shard="1"}'
        values: 5461x10
    alert_rule_test:
      - {eval_time: 4m, alertname: RedshankSlotsUncovered, exp_alerts: []}
      - eval_time: 7m
        alertname: RedshankSlotsUncovered
        exp_alerts:
          - exp_labels: {severity: critical, namespace: shop, redshank: ring}
            exp_annotations:
              summary: shop/ring has slots that no primary serves.
              runbook_url: docs/runbook.md#redshankslotsuncovered

  - name: one sentinel is cut off, and then all are
    interval: 1m
    input_series:
      - series: 'up{job="redshank", namespace="shop", redshank="cache", pod="cache-sentinel-0", component="sentinel"}'
        values: 1x15
      - series: 'redis_sentinel_master_ckquorum_status{job="redshank", namespace="shop", redshank="cache", pod="cache-sentinel-0", component="sentinel"}'
        values: 0x15
      - series: 'redis_sentinel_master_ckquorum_status{job="redshank", namespace="shop", redshank="cache", pod="cache-sentinel-1", component="sentinel"}'
        values: 1x6 0x8
    alert_rule_test:
      - {eval_time: 6m, alertname: RedshankNoSentinelQuorum, exp_alerts: []}
      - eval_time: 12m
        alertname: RedshankNoSentinelQuorum
        exp_alerts:
          - exp_labels: {severity: warning, namespace: shop, redshank: cache}
            exp_annotations:
              summary: The sentinels of shop/cache could not agree on a failover.
              runbook_url: docs/runbook.md#redshanknosentinelquorum

  - name: no sentinel has a pod
    interval: 1m
    input_series:
      - series: 'redshank_operator_deployment_ready{namespace="shop", redshank="cache", topology="Sentinel"}'
        values: 1x10
      - series: 'redshank_operator_deployment_ready{namespace="shop", redshank="store", topology="Standalone"}'
        values: 1x10
    alert_rule_test:
      - eval_time: 5m
        alertname: RedshankNoSentinelQuorum
        exp_alerts:
          - exp_labels: {severity: warning, namespace: shop, redshank: cache}
            exp_annotations:
              summary: The sentinels of shop/cache could not agree on a failover.
              runbook_url: docs/runbook.md#redshanknosentinelquorum

  - name: a restart is quiet, and a pod that stays away is not
    interval: 1m
    input_series:
      - series: 'up{job="redshank", namespace="shop", redshank="cache", pod="cache-0-1", component="server", shard="0"}'
        values: 1 0 0 1 0x6
      - series: 'up{job="other", namespace="shop", pod="web"}'
        values: 0x10
    alert_rule_test:
      - {eval_time: 2m, alertname: RedshankMemberDown, exp_alerts: []}
      - eval_time: 9m
        alertname: RedshankMemberDown
        exp_alerts:
          - exp_labels: {severity: warning, namespace: shop, redshank: cache, pod: cache-0-1}
            exp_annotations:
              summary: shop/cache-0-1 does not answer scrapes.
              runbook_url: docs/runbook.md#redshankmemberdown

  - name: one replica trails a busy primary closely, one falls behind, and one is still syncing
    interval: 1m
    input_series:
      - series: 'redis_master_repl_offset{job="redshank", namespace="shop", redshank="cache", pod="cache-0-0", component="server", shard="0"}'
        values: 1e9+1e9x10
      - series: 'redis_connected_slave_offset_bytes{job="redshank", namespace="shop", redshank="cache", pod="cache-0-0", component="server", shard="0", slave_ip="cache-0-1", slave_state="online"}'
        values: 9e8+1e9x10
      - series: 'redis_connected_slave_offset_bytes{job="redshank", namespace="shop", redshank="cache", pod="cache-0-0", component="server", shard="0", slave_ip="cache-0-2", slave_state="online"}'
        values: 1e9+1e9x4 5e9+1e8x5
      - series: 'redis_connected_slave_offset_bytes{job="redshank", namespace="shop", redshank="cache", pod="cache-0-0", component="server", shard="0", slave_ip="cache-0-3", slave_state="send_bulk"}'
        values: 0x10
    alert_rule_test:
      - {eval_time: 5m, alertname: RedshankReplicationLag, exp_alerts: []}
      - eval_time: 9m
        alertname: RedshankReplicationLag
        exp_alerts:
          - exp_labels: {severity: warning, namespace: shop, redshank: cache, pod: cache-0-0, slave_ip: cache-0-2}
            exp_annotations:
              summary: cache-0-2 is over a minute behind shop/cache-0-0.
              runbook_url: docs/runbook.md#redshankreplicationlag

  - name: a primary that starts again from offset 0 is quiet
    interval: 1m
    input_series:
      - series: 'redis_master_repl_offset{job="redshank", namespace="shop", redshank="cache", pod="cache-0-0", component="server", shard="0"}'
        values: 900x2 10x5
      - series: 'redis_connected_slave_offset_bytes{job="redshank", namespace="shop", redshank="cache", pod="cache-0-0", component="server", shard="0", slave_ip="cache-0-1", slave_state="online"}'
        values: 900x2 10x5
    alert_rule_test:
      - {eval_time: 3m, alertname: RedshankReplicationLag, exp_alerts: []}
      - {eval_time: 5m, alertname: RedshankReplicationLag, exp_alerts: []}

  - name: a sync is quiet, and a link that stays down is not, whichever primary it tries
    interval: 1m
    input_series:
      - series: 'redis_master_link_up{job="redshank", namespace="shop", redshank="cache", pod="cache-0-1", component="server", shard="0", master_host="cache-0-0"}'
        values: 0x4 1 0x4 stale
      - series: 'redis_master_link_up{job="redshank", namespace="shop", redshank="cache", pod="cache-0-1", component="server", shard="0", master_host="cache-0-2"}'
        values: _x11 0x9
    alert_rule_test:
      - {eval_time: 10m, alertname: RedshankReplicaUnlinked, exp_alerts: []}
      - eval_time: 16m
        alertname: RedshankReplicaUnlinked
        exp_alerts:
          - exp_labels: {severity: warning, namespace: shop, redshank: cache, pod: cache-0-1}
            exp_annotations:
              summary: shop/cache-0-1 has no link to its primary.
              runbook_url: docs/runbook.md#redshankreplicaunlinked

  - name: a store fills up, beside a full cache and a server with no limit
    interval: 1m
    input_series:
      - series: 'redis_memory_used_bytes{job="redshank", namespace="shop", redshank="store", pod="store-0-0", component="server", shard="0"}'
        values: 89x6 95x8
      - series: 'redis_memory_max_bytes{job="redshank", namespace="shop", redshank="store", pod="store-0-0", component="server", shard="0"}'
        values: 100x15
      - series: 'redis_instance_info{job="redshank", namespace="shop", redshank="store", pod="store-0-0", component="server", shard="0", maxmemory_policy="noeviction"}'
        values: 1x15
      - series: 'redis_memory_used_bytes{job="redshank", namespace="shop", redshank="cache", pod="cache-0-0", component="server", shard="0"}'
        values: 100x15
      - series: 'redis_memory_max_bytes{job="redshank", namespace="shop", redshank="cache", pod="cache-0-0", component="server", shard="0"}'
        values: 100x15
      - series: 'redis_instance_info{job="redshank", namespace="shop", redshank="cache", pod="cache-0-0", component="server", shard="0", maxmemory_policy="allkeys-lru"}'
        values: 1x15
      - series: 'redis_memory_used_bytes{job="redshank", namespace="shop", redshank="free", pod="free-0-0", component="server", shard="0"}'
        values: 100x15
      - series: 'redis_memory_max_bytes{job="redshank", namespace="shop", redshank="free", pod="free-0-0", component="server", shard="0"}'
        values: 0x15
      - series: 'redis_instance_info{job="redshank", namespace="shop", redshank="free", pod="free-0-0", component="server", shard="0", maxmemory_policy="noeviction"}'
        values: 1x15
    alert_rule_test:
      - {eval_time: 6m, alertname: RedshankMemoryNearLimit, exp_alerts: []}
      - eval_time: 12m
        alertname: RedshankMemoryNearLimit
        exp_alerts:
          - exp_labels: {severity: warning, namespace: shop, redshank: store, shard: "0"}
            exp_annotations:
              summary: Shard 0 of shop/store uses 95% of maxmemory.
              runbook_url: docs/runbook.md#redshankmemorynearlimit

  - name: one burst of evictions is quiet, and a steady flow is not
    interval: 1m
    input_series:
      - series: 'redis_evicted_keys_total{job="redshank", namespace="shop", redshank="ring", pod="ring-1-0", component="server", shard="1"}'
        values: 0 500x19 600+100x20
    alert_rule_test:
      - {eval_time: 18m, alertname: RedshankEvictingKeys, exp_alerts: []}
      - eval_time: 40m
        alertname: RedshankEvictingKeys
        exp_alerts:
          - exp_labels: {severity: info, namespace: shop, redshank: ring, shard: "1"}
            exp_annotations:
              summary: Shard 1 of shop/ring keeps evicting keys.
              runbook_url: docs/runbook.md#redshankevictingkeys

  - name: a save that succeeds when it is tried again is quiet, and one that does not is not
    interval: 1m
    input_series:
      - series: 'redis_rdb_last_bgsave_status{job="redshank", namespace="shop", redshank="store", pod="store-0-0", component="server", shard="0"}'
        values: 1 0 1 0 0
    alert_rule_test:
      - {eval_time: 2m, alertname: RedshankSaveFailing, exp_alerts: []}
      - eval_time: 4m
        alertname: RedshankSaveFailing
        exp_alerts:
          - exp_labels: {severity: critical, namespace: shop, redshank: store, pod: store-0-0}
            exp_annotations:
              summary: shop/store-0-0 cannot save its dump.
              runbook_url: docs/runbook.md#redshanksavefailing

  - name: a write fails, then a rewrite, and then the AOF is turned off
    interval: 1m
    input_series:
      - series: 'redis_aof_last_write_status{job="redshank", namespace="shop", redshank="store", pod="store-0-0", component="server", shard="0"}'
        values: 1 1 0 0 1x5
      - series: 'redis_aof_last_bgrewrite_status{job="redshank", namespace="shop", redshank="store", pod="store-0-0", component="server", shard="0"}'
        values: 1x4 0x4
      - series: 'redis_aof_enabled{job="redshank", namespace="shop", redshank="store", pod="store-0-0", component="server", shard="0"}'
        values: 1x6 0x2
    alert_rule_test:
      - {eval_time: 1m, alertname: RedshankAofFailing, exp_alerts: []}
      - eval_time: 3m
        alertname: RedshankAofFailing
        exp_alerts:
          - exp_labels: {severity: critical, namespace: shop, redshank: store, pod: store-0-0}
            exp_annotations:
              summary: shop/store-0-0 cannot write or rewrite its AOF.
              runbook_url: docs/runbook.md#redshankaoffailing
      - {eval_time: 4m, alertname: RedshankAofFailing, exp_alerts: []}
      - eval_time: 6m
        alertname: RedshankAofFailing
        exp_alerts:
          - exp_labels: {severity: critical, namespace: shop, redshank: store, pod: store-0-0}
            exp_annotations:
              summary: shop/store-0-0 cannot write or rewrite its AOF.
              runbook_url: docs/runbook.md#redshankaoffailing
      - {eval_time: 8m, alertname: RedshankAofFailing, exp_alerts: []}

  - name: one schedule misses its time and then catches up, and another is suspended
    interval: 1m
    input_series:
      - series: 'redshank_operator_backup_stale_timestamp_seconds{namespace="shop", redshank="store", schedule="nightly"}'
        values: 1200x40 9000x5
      - series: 'redshank_operator_backup_stale_timestamp_seconds{namespace="shop", redshank="cache", schedule="hourly"}'
        values: 1200x10 stale
    alert_rule_test:
      - {eval_time: 20m, alertname: RedshankBackupStale, exp_alerts: []}
      - eval_time: 40m
        alertname: RedshankBackupStale
        exp_alerts:
          - exp_labels: {severity: warning, namespace: shop, redshank: store, schedule: nightly}
            exp_annotations:
              summary: The schedule shop/nightly has missed two backups in a row.
              runbook_url: docs/runbook.md#redshankbackupstale
      - {eval_time: 41m, alertname: RedshankBackupStale, exp_alerts: []}

  - name: a deployment stays blocked across a change of leader
    interval: 1m
    input_series:
      - series: 'redshank_operator_deployment_blocked{namespace="shop", redshank="cache", pod="old"}'
        values: 0x10 1x4 stale
      - series: 'redshank_operator_deployment_blocked{namespace="shop", redshank="cache", pod="new"}'
        values: _x16 1x9
    alert_rule_test:
      - {eval_time: 10m, alertname: RedshankBlocked, exp_alerts: []}
      - eval_time: 21m
        alertname: RedshankBlocked
        exp_alerts:
          - exp_labels: {severity: warning, namespace: shop, redshank: cache}
            exp_annotations:
              summary: shop/cache cannot reach its spec without a person.
              runbook_url: docs/runbook.md#redshankblocked

  - name: a standby is quiet beside a leader, and not when it fails to take over
    interval: 1m
    input_series:
      - series: 'up{job="redshank-operator", namespace="system", pod="first"}'
        values: 1x6 0x8
      - series: 'redshank_operator_leader{namespace="system", pod="first"}'
        values: 1x6 stale
      - series: 'up{job="redshank-operator", namespace="system", pod="second"}'
        values: 1x15
      - series: 'redshank_operator_leader{namespace="system", pod="second"}'
        values: 0x15
    alert_rule_test:
      - {eval_time: 6m, alertname: RedshankOperatorHasNoLeader, exp_alerts: []}
      - eval_time: 12m
        alertname: RedshankOperatorHasNoLeader
        exp_alerts:
          - exp_labels: {severity: warning, namespace: system}
            exp_annotations:
              summary: No replica of the Redshank operator leads.
              runbook_url: docs/runbook.md#redshankoperatorhasnoleader

  - name: the operator has no pod
    interval: 1m
    input_series:
      - series: 'up{job="redshank-operator", namespace="system", pod="first"}'
        values: 1 stale
      - series: 'redshank_operator_leader{namespace="system", pod="first"}'
        values: 1 stale
    alert_rule_test:
      - eval_time: 6m
        alertname: RedshankOperatorHasNoLeader
        exp_alerts:
          - exp_labels: {severity: warning, job: redshank-operator}
            exp_annotations:
              summary: No replica of the Redshank operator leads.
              runbook_url: docs/runbook.md#redshankoperatorhasnoleader

  - name: a failover and a deposed primary are quiet, and a shard with no majority is not
    interval: 1m
    input_series:
      - series: 'redshank_quorum_serving{job="redshank", namespace="shop", redshank="ring", pod="ring-0-0", component="server", shard="0"}'
        values: 1 0x8
      - series: 'redshank_quorum_serving{job="redshank", namespace="shop", redshank="ring", pod="ring-0-1", component="server", shard="0"}'
        values: _ 0 1x7
      - series: 'redshank_quorum_serving{job="redshank", namespace="shop", redshank="ring", pod="ring-1-0", component="server", shard="1"}'
        values: 1x3 0 0 0 1
    alert_rule_test:
      - {eval_time: 1m, alertname: RedshankQuorumNotServing, exp_alerts: []}
      - {eval_time: 4m, alertname: RedshankQuorumNotServing, exp_alerts: []}
      - eval_time: 5m
        alertname: RedshankQuorumNotServing
        exp_alerts:
          - exp_labels: {severity: critical, namespace: shop, redshank: ring, shard: "1"}
            exp_annotations:
              summary: Shard 1 of shop/ring has no majority, and refuses clients.
              runbook_url: docs/runbook.md#redshankquorumnotserving
      - {eval_time: 7m, alertname: RedshankQuorumNotServing, exp_alerts: []}

  - name: a pod that is rolled is quiet, and a member that stays away is not
    interval: 1m
    input_series:
      - series: 'redshank_quorum_margin{job="redshank", namespace="shop", redshank="ring", pod="ring-0-0", component="server", shard="0"}'
        values: 1 0x4 1x10
      - series: 'redshank_quorum_margin{job="redshank", namespace="shop", redshank="ring", pod="ring-1-0", component="server", shard="1"}'
        values: 1 0x12 1
    alert_rule_test:
      - {eval_time: 5m, alertname: RedshankQuorumAtRisk, exp_alerts: []}
      - eval_time: 11m
        alertname: RedshankQuorumAtRisk
        exp_alerts:
          - exp_labels: {severity: warning, namespace: shop, redshank: ring, shard: "1"}
            exp_annotations:
              summary: Shard 1 of shop/ring is one failure from stopping.
              runbook_url: docs/runbook.md#redshankquorumatrisk
      - {eval_time: 14m, alertname: RedshankQuorumAtRisk, exp_alerts: []}

  - name: an archiver that restarts is quiet, as is one during a restore, and a store that stays down is not
    interval: 1m
    input_series:
      - series: 'redshank_operator_leader{namespace="system"}'
        values: 1x20
      - series: 'redshank_operator_deployment_archiving{namespace="shop", redshank="cache"}'
        values: 1 0 0 1 0x7 1
      - series: 'redshank_archive_current{job="redshank-archiver", namespace="shop", redshank="restored"}'
        values: 0x20
    alert_rule_test:
      - {eval_time: 2m, alertname: RedshankArchiveBehind, exp_alerts: []}
      - {eval_time: 8m, alertname: RedshankArchiveBehind, exp_alerts: []}
      - eval_time: 9m
        alertname: RedshankArchiveBehind
        exp_alerts:
          - exp_labels: {severity: warning, namespace: shop, redshank: cache}
            exp_annotations:
              summary: The latest writes of shop/cache are not being archived.
              runbook_url: docs/runbook.md#redshankarchivebehind
      - {eval_time: 12m, alertname: RedshankArchiveBehind, exp_alerts: []}

  - name: without the operator the archiver is believed
    interval: 1m
    input_series:
      - series: 'redshank_archive_current{job="redshank-archiver", namespace="shop", redshank="cache"}'
        values: 0x10
    alert_rule_test:
      - eval_time: 5m
        alertname: RedshankArchiveBehind
        exp_alerts:
          - exp_labels: {severity: warning, namespace: shop, redshank: cache}
            exp_annotations:
              summary: The latest writes of shop/cache are not being archived.
              runbook_url: docs/runbook.md#redshankarchivebehind

  - name: a gap is news for half an hour, even if a new archiver has counted it before its first scrape
    interval: 1m
    input_series:
      - series: 'redshank_archive_gaps_total{job="redshank-archiver", namespace="shop", redshank="cache", pod="a"}'
        values: 0x4 1x60
      - series: 'redshank_archive_gaps_total{job="redshank-archiver", namespace="shop", redshank="ring", pod="b"}'
        values: _x5 1x60
    alert_rule_test:
      - {eval_time: 4m, alertname: RedshankArchiveGap, exp_alerts: []}
      - eval_time: 6m
        alertname: RedshankArchiveGap
        exp_alerts:
          - exp_labels: {severity: warning, namespace: shop, redshank: cache}
            exp_annotations:
              summary: The archive of shop/cache has a new gap, whose instants cannot be restored.
              runbook_url: docs/runbook.md#redshankarchivegap
          - exp_labels: {severity: warning, namespace: shop, redshank: ring}
            exp_annotations:
              summary: The archive of shop/ring has a new gap, whose instants cannot be restored.
              runbook_url: docs/runbook.md#redshankarchivegap
      - {eval_time: 40m, alertname: RedshankArchiveGap, exp_alerts: []}
