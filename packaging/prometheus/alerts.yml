# Alert rules for Prometheus. They expect nudra to be scraped by a job whose name begins with `nudra`.
# The manual's alerts.md says more about what to do for each.
groups:
  - name: nudra
    rules:
      - alert: NudraDown
        expr: up{job=~"nudra.*"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The metrics cannot be fetched.
          description: Read the last lines of the log. A start that fails names its cause.

      - alert: NudraNotReady
        expr: nudra_ready == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The node answers no requests.
          description: GET /readyz says why. In a cluster, run `nudra cluster status`.

      - alert: NudraRestarting
        expr: changes(nudra_start_time_seconds[30m]) > 2
        labels: {severity: warning}
        annotations:
          summary: nudra has started more than twice in half an hour.
          description: Look in the logs for a failed sync, or a kill for lack of memory.

      - alert: NudraVersionsDiffer
        expr: count by (job) (count by (job, version) (nudra_build_info)) > 1
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: The nodes have run different versions for hours.
          description: Finish the upgrade, one node at a time.

      - alert: NudraHeapLarge
        expr: nudra_memory_bytes{kind="heap"} > 4 * 2^30
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The heap is above 4 GiB.
          description: Compare it with --overlay-bytes and --max-buffer-bytes, and lower them or this bound.

      - alert: NudraWritesFailing
        expr: max without (shard) (nudra_writes_failing) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The disk refuses writes, so authentications fail.
          description: Free space on it. If /healthz answers 503, check the disk and restart nudra.

      - alert: NudraDataDamaged
        expr: max without (shard) (nudra_damaged) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A data file is damaged, so some requests fail.
          description: A node of a cluster repairs itself. Back up a single node with --skip-errors, and restore that. Check the disk and the memory.

      - alert: NudraServerErrors
        expr: >
          sum without (operation, status) (rate(nudra_requests_total{status=~"500|503|504"}[5m]))
          / sum without (operation, status) (rate(nudra_requests_total[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: More than 1% of the requests fail with 500, 503 or 504.
          description: The log has the causes. With 503, look for overload or a lost majority.

      - alert: NudraAccessRefused
        expr: >
          rate(nudra_refusals_total{cause=~"TOKEN_MISSING|TOKEN_INVALID|INSUFFICIENT_SCOPE|NF_TYPE_NOT_ALLOWED"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Requests keep being refused with {{ $labels.cause }}.
          description: The log names the peer. Check its token, --oauth-key and --allow-nf.

      - alert: NudraHandshakesFailing
        expr: rate(nudra_tls_handshake_failures_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: TLS handshakes keep failing on the listener {{ $labels.listener }}.
          description: The log names the peer and the cause. Check both sides' certificates and CAs.

      - alert: NudraCertificateExpiring
        expr: nudra_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: A certificate in {{ $labels.file }} expires within 14 days, or has expired.
          description: Renew it, and send SIGHUP.

      - alert: NudraNotRegistered
        expr: nudra_nrf_registered == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The {{ $labels.nf_type }} is not registered at the NRF, so consumers cannot find it.
          description: The log has the NRF's answer. Check the NRF, and --nrf.

      - alert: NudraNotificationsDropped
        expr: increase(nudra_notifications_total{outcome=~"age|size"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Notifications were dropped at the bound on their {{ $labels.outcome }}.
          description: The log names the consumer. Bring it back, and have it read its data anew.

      - alert: NudraPeerUnreachable
        expr: nudra_raft_node_reachable == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Node {{ $labels.node }} of the cluster is out of reach.
          description: Run `nudra cluster status`, and mend or replace that node before a second fails.

      - alert: NudraNodeImpaired
        expr: nudra_cluster_symptom{symptom=~"slow_disk|missing_links|failing_disk"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The node leads no shard, because of {{ $labels.symptom }}.
          description: Run `nudra cluster status`, and look the symptom up in the manual's page on clusters.

      - alert: NudraBackupOld
        expr: time() - max by (job) (nudra_last_backup_timestamp_seconds) > 2 * 86400
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: No node has been backed up for two days.
          description: Run `nudra backup`, and mend the job that should have.
