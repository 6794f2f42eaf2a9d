# Alerts for lendfs. Name this file under rule_files, and call the scrape job "lendfs".
# A lost peer costs speed and never data, so only a node that may have lost its mount is critical.
groups:
  - name: lendfs
    rules:
      - alert: LendfsDown
        expr: up{job="lendfs"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "lendfs on {{ $labels.instance }} does not answer."
          description: "It has ended or is stuck. Files left open in its mounts fail until they are opened again."

      - alert: LendfsMountGone
        expr: |
          max_over_time(lendfs_start_time_seconds{mount!=""}[1h])
            unless lendfs_start_time_seconds
            and on (job, instance) up == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The daemon for {{ $labels.mount }} on {{ $labels.node }} has ended or is stuck."
          description: "The node's other daemons still answer. This clears after an hour."

      - alert: LendfsRestarting
        expr: changes(lendfs_start_time_seconds[30m]) >= 3
        labels: {severity: warning}
        annotations:
          summary: "lendfs on {{ $labels.node }} keeps restarting."
          description: "Each start empties its cache. Its log says why it ended."

      # By peer, so that one lost node is one alert and not one from each of the others.
      - alert: LendfsPeerUnusable
        expr: count by (job, peer) (lendfs_peer_up == 0) > 0.5 * count by (job, peer) (lendfs_peer_up)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Most nodes find {{ $labels.peer }} down, refused or slower than their disks."
          description: "lendfsctl peers, on one of them, gives the cause."

      - alert: LendfsHandshakesFail
        expr: lendfs_peers{state="refused"} > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} cannot agree with {{ $value }} of its peers."
          description: "Most often their secrets differ. lendfsctl peers gives the cause."

      - alert: LendfsDamagedPages
        expr: increase(lendfs_gets_rejected_pages_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} was sent damaged pages."
          description: "None was used. If it goes on, suspect a lender's RAM or the network."

      - alert: LendfsGetsTimeOut
        expr: |
          rate(lendfs_gets_failed_pages_total[5m])
            > 0.05 * rate(lendfs_reads_peer_hits_pages_total[5m]) + 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 5% of the pages that {{ $labels.node }} asks for come too late."
          description: "A lender is overloaded, or the network drops packets."

      - alert: LendfsCostsTime
        expr: |
          rate(lendfs_peer_get_duration_seconds_sum[10m])
            - rate(lendfs_gets_avoided_seconds_total[10m]) > 0.05
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "For {{ $labels.mount }} on {{ $labels.node }}, peers are slower than the disk."
          description: "Set fallback = auto, or do without lendfs there."

      - alert: LendfsPoolTooSmall
        expr: |
          rate(lendfs_reads_backing_pages_total[15m])
            > 4 * rate(lendfs_reads_peer_hits_pages_total[15m]) + 256
          and rate(lendfs_puts_sent_pages_total[15m]) > 0
          and sum without (peer) (lendfs_peer_room_bytes) < 0.01 * lendfs_pooled_bytes
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "The pool is full, and serves under 20% of {{ $labels.mount }} on {{ $labels.node }}."
          description: "lendfsctl mrc says what more lent RAM would give."

      - alert: LendfsClassMinimumUnmet
        expr: lendfs_class_min_met == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The pool cannot hold the minimum of class {{ $labels.class }} on {{ $labels.node }}."
          description: "Lend more, or lower the minimums."
