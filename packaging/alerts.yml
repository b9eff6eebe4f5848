# Alert rules for Prometheus. Name this file under rule_files, and scrape every node in a job called "quorate".
# docs/monitoring.md#on-call says what to do about each.
#
# Every node reports the whole cluster, so such figures are merged into one alert. Give each cluster a job of its own.
groups:
  - name: quorate-cluster
    rules:
      - alert: QuorateOutage
        # A node that is cut off sees no quorum, although the others have one.
        expr: max by (job, tablespace) (quorate_tablespace_available) == 0
        for: 30s
        labels: {severity: page}
        annotations:
          summary: "Tablespace {{ $labels.tablespace }} has no quorum"
      - alert: QuorateNoMargin
        expr: >-
          max by (job, tablespace) (quorate_tablespace_failures_tolerated) == 0
          and on (job) max by (job) (quorate_nodes) >= 3
        for: 10m
        labels: {severity: page}
        annotations:
          summary: "One more failure would stop tablespace {{ $labels.tablespace }}"
      - alert: QuorateCopyBehind
        expr: max by (job, tablespace, copy) (quorate_copy_current) == 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The copy of {{ $labels.tablespace }} on {{ $labels.copy }} does not catch up"
      - alert: QuorateLockSiteMoving
        expr: max by (job, tablespace) (changes(quorate_tablespace_view[15m])) > 4
        labels: {severity: warning}
        annotations:
          summary: "The lock site of {{ $labels.tablespace }} keeps moving"
      - alert: QuorateLinkBroken
        expr: max by (job) (quorate_links_relayed) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Two nodes reach each other only through a third
      - alert: QuorateBackupOld
        # This suits a daily backup. With --follow, a few minutes will do.
        expr: min by (job) (quorate_backup_age_seconds) > 26 * 3600
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The last backup is {{ $value | humanizeDuration }} old"
      - alert: QuorateNoBackup
        expr: max by (job) (quorate_ready) == 1 unless on (job) quorate_backup_age_seconds
        for: 26h
        labels: {severity: warning}
        annotations:
          summary: No backup of the cluster has finished
      - alert: QuorateSlotLagging
        expr: min by (job, slot) (quorate_slot_lag_seconds) > 600
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Slot {{ $labels.slot }} is {{ $value | humanizeDuration }} behind"
      - alert: QuorateSlotLost
        expr: max by (job, slot) (quorate_slot_lost) == 1
        labels: {severity: warning}
        annotations:
          summary: "Slot {{ $labels.slot }} held back too much, and was invalidated"

  - name: quorate-node
    rules:
      - alert: QuorateNodeDown
        expr: up{job=~"quorate.*"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer"
      - alert: QuorateAllNodesDown
        expr: max by (job) (up{job=~"quorate.*"}) == 0
        for: 30s
        labels: {severity: page}
        annotations:
          summary: No node answers
      - alert: QuorateDiskFilling
        expr: quorate_disk_available_bytes / quorate_disk_bytes < 0.1
        labels: {severity: page}
        annotations:
          summary: "{{ $labels.instance }} has {{ $value | humanizePercentage }} of its disk left"
      - alert: QuorateDamageFound
        expr: increase(quorate_findings_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has found damage in its files"
      - alert: QuorateSlowStatements
        # Put your own target here, in seconds.
        expr: histogram_quantile(0.99, rate(quorate_statement_duration_seconds_bucket[5m])) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One statement in a hundred at {{ $labels.instance }} takes over {{ $value | humanizeDuration }}"
      - alert: QuorateForgottenTransaction
        expr: quorate_oldest_transaction_seconds > 600
        labels: {severity: warning}
        annotations:
          summary: "A transaction at {{ $labels.instance }} has been open for {{ $value | humanizeDuration }}"
      - alert: QuorateFewConnectionsLeft
        expr: quorate_sessions / quorate_sessions_limit > 0.8
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} uses {{ $value | humanizePercentage }} of its connections"
