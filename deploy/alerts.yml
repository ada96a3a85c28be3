# Prometheus alert rules, for notifiers that are scraped as the job csf.
# Deliver these alerts through a channel that does not depend on CSF.
groups:
  - name: csf
    rules:
      - alert: CsfNotifierDown
        expr: up{job="csf"} == 0 or absent(up{job="csf"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: A notifier does not answer. Events wait in the queue.
      - alert: CsfQueueUnreachable
        expr: csf_queue_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot reach the queue. Events wait in the spools."
      - alert: CsfFormatterBehind
        expr: max(csf_queue_oldest_age_seconds) > 120
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Accepted events are not being formatted. See the notifier's log.
      - alert: CsfLaneBehind
        expr: max by (lane) (csf_lane_oldest_age_seconds) > 600
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Lane {{ $labels.lane }} has not delivered for ten minutes. See logs/errors.log."
      - alert: CsfDeadLetters
        expr: max(csf_dead_letters) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Events could not be delivered. See `csf dead list`.
      - alert: CsfUnroutedEvents
        expr: sum(increase(csf_events_unrouted_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Events have no route. See logs/undelivered.log.
