# A plain Prometheus rule file. docs/monitoring.md lists the labels that it expects of the targets.
groups:
  - name: redshank-availability
    rules:
      # The operator sees pods that are missing, and leaves out a deployment that hibernates or is still being filled.
      # So the servers' own word counts only while no operator leads. A standby reports no deployment.
      - alert: RedshankNoPrimary
        expr: |
          max by (namespace, redshank) (redshank_operator_deployment_ready{topology!="Cluster"}) == 0
          or (
            max by (namespace, redshank) (up{job="redshank"})
            unless on (namespace, redshank) redis_instance_info{job="redshank", component="server", role="master"}
            unless on () redshank_operator_leader == 1
          )
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.redshank }} has no primary that serves."
          runbook_url: docs/runbook.md#redshanknoprimary

      # The best view counts, because a node that is cut off holds all the others to be down.
      - alert: RedshankSlotsUncovered
        expr: |
          max by (namespace, redshank) (redshank_operator_deployment_ready{topology="Cluster"}) == 0
          or (
            max by (namespace, redshank) (redis_cluster_slots_ok{job="redshank"}) < 16384
            unless on () redshank_operator_leader == 1
          )
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.redshank }} has slots that no primary serves."
          runbook_url: docs/runbook.md#redshankslotsuncovered

      - alert: RedshankNoSentinelQuorum
        expr: |
          max by (namespace, redshank) (
            up{job="redshank", component="sentinel"} or redshank_operator_deployment_ready{topology="Sentinel"}
          )
          unless on (namespace, redshank) redis_sentinel_master_ckquorum_status{job="redshank"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The sentinels of {{ $labels.namespace }}/{{ $labels.redshank }} could not agree on a failover."
          runbook_url: docs/runbook.md#redshanknosentinelquorum

      - alert: RedshankMemberDown
        expr: max by (namespace, redshank, pod) (up{job="redshank"}) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} does not answer scrapes."
          runbook_url: docs/runbook.md#redshankmemberdown

  - name: redshank-replication
    rules:
      # A replica has yet to confirm what its primary had a minute ago. That means the same at any rate of writes.
      - alert: RedshankReplicationLag
        expr: |
          max by (namespace, redshank, pod, slave_ip) (
            redis_connected_slave_offset_bytes{job="redshank", slave_state="online"}
          )
          < on (namespace, pod) group_left ()
          max by (namespace, pod) (redis_master_repl_offset{job="redshank"} offset 1m)
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.slave_ip }} is over a minute behind {{ $labels.namespace }}/{{ $labels.pod }}."
          runbook_url: docs/runbook.md#redshankreplicationlag

      - alert: RedshankReplicaUnlinked
        expr: max by (namespace, redshank, pod) (redis_master_link_up{job="redshank"}) == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} has no link to its primary."
          runbook_url: docs/runbook.md#redshankreplicaunlinked

  - name: redshank-quorum
    rules:
      # The best view counts, because an old primary that is cut off does not serve either.
      - alert: RedshankQuorumNotServing
        expr: max by (namespace, redshank, shard) (redshank_quorum_serving{job="redshank"}) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Shard {{ $labels.shard }} of {{ $labels.namespace }}/{{ $labels.redshank }} has no majority, and refuses clients."
          runbook_url: docs/runbook.md#redshankquorumnotserving

      # A roll leaves a shard of three with no margin while each pod syncs.
      - alert: RedshankQuorumAtRisk
        expr: max by (namespace, redshank, shard) (redshank_quorum_margin{job="redshank"}) == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Shard {{ $labels.shard }} of {{ $labels.namespace }}/{{ $labels.redshank }} is one failure from stopping."
          runbook_url: docs/runbook.md#redshankquorumatrisk

  - name: redshank-memory
    rules:
      # A cache that may evict any key is meant to be full.
      - alert: RedshankMemoryNearLimit
        expr: |
          max by (namespace, redshank, shard) (
            redis_memory_used_bytes{job="redshank", component="server"} / (redis_memory_max_bytes > 0)
            unless on (namespace, pod) redis_instance_info{maxmemory_policy=~"allkeys-.*"}
          ) > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: >-
            Shard {{ $labels.shard }} of {{ $labels.namespace }}/{{ $labels.redshank }} uses
            {{ $value | humanizePercentage }} of maxmemory.
          runbook_url: docs/runbook.md#redshankmemorynearlimit

      - alert: RedshankEvictingKeys
        expr: sum by (namespace, redshank, shard) (rate(redis_evicted_keys_total{job="redshank"}[5m])) > 0
        for: 15m
        labels: {severity: info}
        annotations:
          summary: "Shard {{ $labels.shard }} of {{ $labels.namespace }}/{{ $labels.redshank }} keeps evicting keys."
          runbook_url: docs/runbook.md#redshankevictingkeys

  - name: redshank-durability
    rules:
      - alert: RedshankSaveFailing
        expr: min by (namespace, redshank, pod) (redis_rdb_last_bgsave_status{job="redshank"}) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} cannot save its dump."
          runbook_url: docs/runbook.md#redshanksavefailing

      - alert: RedshankAofFailing
        expr: |
          min by (namespace, redshank, pod) (
            redis_aof_last_write_status{job="redshank"} * redis_aof_last_bgrewrite_status and redis_aof_enabled == 1
          ) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} cannot write or rewrite its AOF."
          runbook_url: docs/runbook.md#redshankaoffailing

      # A deployment that is not blocked and has no readiness hibernates or is being filled, and cannot be backed up.
      - alert: RedshankBackupStale
        expr: |
          time() > max by (namespace, redshank, schedule) (redshank_operator_backup_stale_timestamp_seconds)
          unless on (namespace, redshank) (
            redshank_operator_deployment_blocked == 0 unless on (namespace, redshank) redshank_operator_deployment_ready
          )
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The schedule {{ $labels.namespace }}/{{ $labels.schedule }} has missed two backups in a row."
          runbook_url: docs/runbook.md#redshankbackupstale

      # The operator also sees an archiver that is missing, and leaves out a deployment that hibernates or is being restored.
      - alert: RedshankArchiveBehind
        expr: |
          max by (namespace, redshank) (redshank_operator_deployment_archiving) == 0
          or (
            max by (namespace, redshank) (redshank_archive_current{job="redshank-archiver"}) == 0
            unless on () redshank_operator_leader == 1
          )
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The latest writes of {{ $labels.namespace }}/{{ $labels.redshank }} are not being archived."
          runbook_url: docs/runbook.md#redshankarchivebehind

      # An archiver that has just started can count a gap before it is first scraped.
      - alert: RedshankArchiveGap
        expr: |
          max by (namespace, redshank) (
            increase(redshank_archive_gaps_total{job="redshank-archiver"}[30m]) > 0
            or (redshank_archive_gaps_total{job="redshank-archiver"} > 0 unless redshank_archive_gaps_total offset 30m)
          )
        labels: {severity: warning}
        annotations:
          summary: >-
            The archive of {{ $labels.namespace }}/{{ $labels.redshank }} has a new gap, whose instants cannot be restored.
          runbook_url: docs/runbook.md#redshankarchivegap

  - name: redshank-operator
    rules:
      - alert: RedshankBlocked
        expr: max by (namespace, redshank) (redshank_operator_deployment_blocked) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.redshank }} cannot reach its spec without a person."
          runbook_url: docs/runbook.md#redshankblocked

      - alert: RedshankOperatorHasNoLeader
        expr: |
          (max by (namespace) (up{job="redshank-operator"}) unless on (namespace) redshank_operator_leader == 1)
          or absent(up{job="redshank-operator"})
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: No replica of the Redshank operator leads.
          runbook_url: docs/runbook.md#redshankoperatorhasnoleader
