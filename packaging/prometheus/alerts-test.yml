# For `promtool test rules`. In each case the instance `bad` must alert, and `good` must not.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: a node in trouble
    interval: 1m
    input_series:
      - {series: 'up{job="nudra", instance="bad"}', values: 0x30}
      - {series: 'up{job="nudra", instance="good"}', values: 1x30}
      - {series: 'nudra_ready{job="nudra", instance="bad"}', values: 0x30}
      - {series: 'nudra_ready{job="nudra", instance="good"}', values: 1x17 0 0 0 0}
      - {series: 'nudra_start_time_seconds{job="nudra", instance="bad"}', values: 1x5 2x5 3x5 4x5}
      - {series: 'nudra_start_time_seconds{job="nudra", instance="good"}', values: 1x10 2x10}
      - {series: 'nudra_memory_bytes{job="nudra", instance="bad", kind="heap"}', values: 5000000000x30}
      - {series: 'nudra_memory_bytes{job="nudra", instance="good", kind="heap"}', values: 500000000x30}
      - {series: 'nudra_writes_failing{job="nudra", instance="bad", shard="0"}', values: 1x30}
      - {series: 'nudra_writes_failing{job="nudra", instance="good", shard="0"}', values: 0x30}
      - {series: 'nudra_damaged{job="nudra", instance="bad", shard="0"}', values: 1x30}
      - {series: 'nudra_damaged{job="nudra", instance="good", shard="0"}', values: 0x30}
      - {series: 'nudra_refusals_total{job="nudra", instance="bad", cause="TOKEN_INVALID"}', values: 0+1x30}
      - {series: 'nudra_refusals_total{job="nudra", instance="good", cause="TOKEN_INVALID"}', values: 7x30}
      - {series: 'nudra_tls_handshake_failures_total{job="nudra", instance="bad", listener="sbi"}', values: 0+1x30}
      - {series: 'nudra_tls_handshake_failures_total{job="nudra", instance="good", listener="sbi"}', values: 7x30}
      - {series: 'nudra_certificate_expiry_timestamp_seconds{job="nudra", instance="bad", file="udr.pem"}', values: 1000000x30}
      - {series: 'nudra_certificate_expiry_timestamp_seconds{job="nudra", instance="good", file="udr.pem"}', values: 2000000x30}
      - {series: 'nudra_nrf_registered{job="nudra", instance="bad", nf_type="UDR"}', values: 0x30}
      - {series: 'nudra_nrf_registered{job="nudra", instance="good", nf_type="UDR"}', values: 1x30}
      - {series: 'nudra_notifications_total{job="nudra", instance="bad", outcome="age"}', values: 0x10 5x20}
      - {series: 'nudra_notifications_total{job="nudra", instance="good", outcome="age"}', values: 5x30}
      - {series: 'nudra_raft_node_reachable{job="nudra", instance="bad", node="2"}', values: 0x30}
      - {series: 'nudra_raft_node_reachable{job="nudra", instance="good", node="2"}', values: 1x30}
      - {series: 'nudra_cluster_symptom{job="nudra", instance="bad", symptom="slow_disk"}', values: 1x30}
      - {series: 'nudra_cluster_symptom{job="nudra", instance="good", symptom="slow_links"}', values: 1x30}
      - {series: 'nudra_memory_bytes{job="nudra", instance="good", kind="mapped"}', values: 5000000000x30}
      - {series: 'nudra_refusals_total{job="nudra", instance="good", cause="USER_NOT_FOUND"}', values: 0+9x30}
      - {series: 'nudra_requests_total{job="nudra", instance="bad", status="200"}', values: 0+100x30}
      - {series: 'nudra_requests_total{job="nudra", instance="bad", status="503"}', values: 0+5x30}
      - {series: 'nudra_requests_total{job="nudra", instance="good", status="200"}', values: 0+100x30}
      - {series: 'nudra_requests_total{job="nudra", instance="good", status="501"}', values: 0+5x30}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="NudraDown", instance="bad"}', value: 1}
          - {labels: '{alertname="NudraNotReady", instance="bad"}', value: 1}
          - {labels: '{alertname="NudraRestarting", instance="bad"}', value: 1}
          - {labels: '{alertname="NudraHeapLarge", instance="bad"}', value: 1}
          - {labels: '{alertname="NudraWritesFailing", instance="bad"}', value: 1}
          - {labels: '{alertname="NudraDataDamaged", instance="bad"}', value: 1}
          - {labels: '{alertname="NudraAccessRefused", instance="bad"}', value: 1}
          - {labels: '{alertname="NudraHandshakesFailing", instance="bad"}', value: 1}
          - {labels: '{alertname="NudraCertificateExpiring", instance="bad"}', value: 1}
          - {labels: '{alertname="NudraNotRegistered", instance="bad"}', value: 1}
          - {labels: '{alertname="NudraNotificationsDropped", instance="bad"}', value: 1}
          - {labels: '{alertname="NudraPeerUnreachable", instance="bad"}', value: 1}
          - {labels: '{alertname="NudraNodeImpaired", instance="bad"}', value: 1}
          - {labels: '{alertname="NudraServerErrors", instance="bad"}', value: 1}

  - name: a cluster that is left alone for days
    interval: 4m
    input_series:
      - {series: 'nudra_build_info{job="bad", instance="1", version="1"}', values: 1x800}
      - {series: 'nudra_build_info{job="bad", instance="2", version="2"}', values: 1x800}
      - {series: 'nudra_build_info{job="good", instance="1", version="2"}', values: 1x800}
      - {series: 'nudra_build_info{job="good", instance="2", version="2"}', values: 1x800}
      - {series: 'nudra_last_backup_timestamp_seconds{job="bad", instance="1"}', values: 0x800}
      - {series: 'nudra_last_backup_timestamp_seconds{job="good", instance="1"}', values: 0x800}
      - {series: 'nudra_last_backup_timestamp_seconds{job="good", instance="2"}', values: 0x400 90000x400}
    promql_expr_test:
      - expr: count by (alertname, job) (ALERTS{alertstate="firing"})
        eval_time: 50h
        exp_samples:
          - {labels: '{alertname="NudraVersionsDiffer", job="bad"}', value: 1}
          - {labels: '{alertname="NudraBackupOld", job="bad"}', value: 1}
