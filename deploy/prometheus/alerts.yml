groups:
  - name: galecast
    rules:
      - alert: GalecastDown
        expr: absent(up{job="galecast-worker"} == 1) or absent(up{job="galecast-scorer"} == 1)
        for: 3m
        labels: {severity: page}
        annotations:
          summary: No worker or no scorer is running. Read its last log line.
      # The fleet is optional, so it is missed only if it has run lately.
      - alert: GalecastFleetDown
        expr: max(max_over_time(up{job="galecast-fleet"}[1d])) == 1 unless on () up{job="galecast-fleet"} == 1
        for: 3m
        labels: {severity: page}
        annotations:
          summary: The fleet service has stopped, and so have portfolios' forecasts. Read its last log line.
      - alert: GalecastNotReady
        expr: galecast_ready == 0
        for: 5m
        labels: {severity: page}
        annotations:
          summary: A service cannot reach Kafka or PostgreSQL. Its log names which.
      - alert: GalecastBlocked
        expr: galecast_blocked == 1
        labels: {severity: page}
        annotations:
          summary: A service waits for something to be put right. Its log and its /healthz name the fix.
      - alert: GalecastLagging
        expr: sum by (job) (galecast_lag_records) > 1000
        for: 10m
        labels: {severity: page}
        annotations:
          summary: A service is falling behind. Run `galecast status`, and add replicas.
      - alert: GalecastFarmFailed
        expr: sum(increase(galecast_dead_letters_total{reason="farm_failed"}[1h])) > 0
        labels: {severity: page}
        annotations:
          summary: A farm gets no forecasts. Find it with `galecast status`, then run `galecast rebuild --farm`.
      - alert: GalecastFleetFailed
        expr: sum(increase(galecast_failures_total{kind="fleet"}[1h])) > 0
        labels: {severity: page}
        annotations:
          summary: A fleet has failed. `galecast status` says why. If it goes on failing, run `galecast reset --fleet`.
      - alert: GalecastShadowModelFailed
        expr: sum(increase(galecast_failures_total{kind="shadow_model"}[1h])) > 0
        labels: {severity: ticket}
        annotations:
          summary: A shadow model has failed, and starts afresh. `galecast status` says why.
      # A record that is only old is still on its topic, and no forecast waits for it.
      - alert: GalecastDeadLetters
        expr: sum by (reason) (increase(galecast_dead_letters_total{reason!~"farm_failed|too_late"}[1h])) > 0
        labels: {severity: ticket}
        annotations:
          summary: Records are being refused. Run `galecast dead-letters list`.
      - alert: GalecastStaleFarms
        expr: sum(galecast_stale_farms) > 0
        for: 15m
        labels: {severity: ticket}
        annotations:
          summary: "{{ $value }} farm(s) have stopped sending readings. `galecast status` names them."
          description: >-
            Or, in SQL: SELECT farm_id, value AS hours FROM galecast.farm_attention WHERE reason = 'stale'.
            Mend each one's feed, or run `galecast retire` on it.
      - alert: GalecastBrokenFeed
        expr: sum by (flag) (galecast_flagged_farms{flag!="awaiting_actions"}) > 0
        for: 45m
        labels: {severity: page}
        annotations:
          summary: A farm's readings or capacity cannot be believed. `galecast status` names it.
      - alert: GalecastSlowCheckpoints
        expr: histogram_quantile(0.9, sum by (job, le) (rate(galecast_checkpoint_seconds_bucket[1h]))) > 5
        for: 15m
        labels: {severity: ticket}
        annotations:
          summary: PostgreSQL is slow to take checkpoints. Check its disk and its vacuuming.
