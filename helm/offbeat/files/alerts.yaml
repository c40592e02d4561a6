groups:
  - name: offbeat
    rules:
      - alert: OffbeatDown
        # Only a job that has served Offbeat in the last day counts.
        expr: >-
          max by (namespace, job) (max_over_time(offbeat_workers{state="wanted"}[1d]))
          unless sum by (namespace, job) (offbeat_workers{state="serving"}) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No worker of {{ $labels.job }} is serving.
      - alert: OffbeatWorkersDying
        expr: increase(offbeat_worker_restarts_total[15m]) > 2
        labels: {severity: warning}
        annotations:
          summary: Workers of {{ $labels.instance }} keep dying or hanging.
      - alert: OffbeatBadFile
        expr: max by (namespace, job, kind) (offbeat_bad_files) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A {{ $labels.kind }} of {{ $labels.job }} cannot be used; the log says why.
      - alert: OffbeatModelFailing
        expr: sum by (namespace, job) (increase(offbeat_refusals_total{reason="internal"}[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: A plugin of {{ $labels.job }} raises errors; the log says where.
      - alert: OffbeatNearlyFull
        expr: >-
          sum by (namespace, job) (offbeat_open_streams) / sum by (namespace, job) (offbeat_stream_limit) > 0.8
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.job }} has over 80% of the streams that it allows."
      - alert: OffbeatSlow
        expr: >-
          histogram_quantile(0.9, sum by (namespace, job, model, le) (rate(offbeat_latency_seconds_bucket[5m]))) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A tenth of the chunks of {{ $labels.model }} take over 0.1 s.
      - alert: OffbeatFlagsFarAboveRate
        # A model that flags by a rule of its own expects none, and is left out.
        expr: >-
          sum by (namespace, job, model) (rate(offbeat_anomalies_total[15m]))
          / (sum by (namespace, job, model) (rate(offbeat_expected_anomalies_total[15m])) > 0) > 4
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.model }} flags over four times the share asked for."
      - alert: OffbeatBadSignal
        expr: >-
          sum by (namespace, job, model) (rate(offbeat_verdicts_total{status="bad_signal"}[5m]))
          / sum by (namespace, job, model) (rate(offbeat_samples_total[5m])) > 0.2
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over a fifth of the samples of {{ $labels.model }} are bad or lost.
      - alert: OffbeatDrift
        expr: sum by (namespace, job, model) (offbeat_drifting_streams) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Streams of {{ $labels.model }} have left their calibration; look for a fault before recalibrating.
