rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="galecast-worker"}', values: 1x10 0x20}
      - {series: 'up{job="galecast-scorer"}', values: 1x30}
      - {series: 'up{job="galecast-fleet"}', values: 0x10 1x10 0x10}
      - {series: 'galecast_dead_letters_total{reason="too_late"}', values: 0x10 1x20}
      - {series: 'galecast_dead_letters_total{reason="invalid"}', values: 0x10 1x20}
      - {series: 'galecast_flagged_farms{flag="awaiting_actions"}', values: 1x60}
      - {series: 'galecast_flagged_farms{flag="frozen"}', values: 1x60}
      - {series: 'galecast_stale_farms', values: 2x60}
      - {series: 'galecast_failures_total{kind="fleet"}', values: 0x10 1x20}
      - {series: 'galecast_failures_total{kind="shadow_model"}', values: 0x30}
    alert_rule_test:
      - {eval_time: 20m, alertname: GalecastShadowModelFailed, exp_alerts: []}
      - eval_time: 20m
        alertname: GalecastFleetFailed
        exp_alerts:
          - exp_labels: {severity: page}
            exp_annotations:
              summary: A fleet has failed. `galecast status` says why. If it goes on failing, run `galecast reset --fleet`.
      - eval_time: 20m
        alertname: GalecastStaleFarms
        exp_alerts:
          - exp_labels: {severity: ticket}
            exp_annotations:
              summary: 2 farm(s) have stopped sending readings. `galecast status` names them.
              description: >-
                Or, in SQL: SELECT farm_id, value AS hours FROM galecast.farm_attention WHERE reason = 'stale'.
                Mend each one's feed, or run `galecast retire` on it.
      - {eval_time: 35m, alertname: GalecastBrokenFeed, exp_alerts: []}
      - eval_time: 50m
        alertname: GalecastBrokenFeed
        exp_alerts:
          - exp_labels: {severity: page, flag: frozen}
            exp_annotations:
              summary: A farm's readings or capacity cannot be believed. `galecast status` names it.
      - {eval_time: 9m, alertname: GalecastDown, exp_alerts: []}
      - {eval_time: 9m, alertname: GalecastDeadLetters, exp_alerts: []}
      - eval_time: 20m
        alertname: GalecastDown
        exp_alerts:
          - exp_labels: {severity: page}
            exp_annotations: {summary: No worker or no scorer is running. Read its last log line.}
      - eval_time: 20m
        alertname: GalecastDeadLetters
        exp_alerts:
          - exp_labels: {severity: ticket, reason: invalid}
            exp_annotations: {summary: Records are being refused. Run `galecast dead-letters list`.}
      - {eval_time: 9m, alertname: GalecastFleetDown, exp_alerts: []}
      - {eval_time: 20m, alertname: GalecastFleetDown, exp_alerts: []}
      - eval_time: 30m
        alertname: GalecastFleetDown
        exp_alerts:
          - exp_labels: {severity: page}
            exp_annotations:
              summary: The fleet service has stopped, and so have portfolios' forecasts. Read its last log line.
