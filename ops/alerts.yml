# Prometheus rules for floorcast. Name the scrape job `floorcast`. See docs/monitoring.md.
groups:
  - name: floorcast
    rules:
      - record: floorcast:voice_sent:share5m
        expr: >-
          sum by (job, instance, path) (rate(floorcast_sent_total{kind="voice"}[5m]))
          / ignoring (path) group_left
          sum by (job, instance) (rate(floorcast_sent_total{kind="voice"}[5m]))

      - alert: FloorcastDown
        expr: up{job="floorcast"} == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The gateway does not answer scrapes."}

      - alert: FloorcastAlarm
        expr: floorcast_active_alarms > 0 or increase(floorcast_alarms_total[5m]) > 0
        labels: {severity: critical}
        annotations: {summary: "A user has raised an emergency, an imminent peril or an alert."}

      - alert: FloorcastAccessSlow
        expr: >-
          sum by (job, instance) (rate(floorcast_access_time_seconds_bucket{grant="immediate",le="0.3"}[5m]))
          / sum by (job, instance) (rate(floorcast_access_time_seconds_count{grant="immediate"}[5m])) < 0.95
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "Over 5% of immediate grants take more than 300 ms."}

      - alert: FloorcastLateEntrySlow
        expr: >-
          sum by (job, instance) (rate(floorcast_late_entry_seconds_bucket{le="0.15"}[5m]))
          / sum by (job, instance) (rate(floorcast_late_entry_seconds_count[5m])) < 0.95
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Over 5% of late entries take more than 150 ms."}

      - alert: FloorcastOverloaded
        expr: sum by (job, instance) (rate(floorcast_dropped_total{reason=~"backlog|daemon_busy|socket_drop|refused"}[5m])) > 1
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "Packets are dropped for want of room or time."}

      - alert: FloorcastListenersUnreachable
        expr: sum by (job, instance) (rate(floorcast_dropped_total{reason="unreachable"}[5m])) > 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Listeners have no route or next hop."}

      - alert: FloorcastOffFastPath
        expr: >-
          floorcast:voice_sent:share5m{path="socket"} > 0.1
          and on (job, instance) floorcast_dataplane_info{dataplane!="socket"}
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Over 10% of voice leaves by the sockets."}

      - alert: FloorcastDataplaneDegraded
        expr: floorcast_dataplane_degraded == 1
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The chosen data plane is failing, and a slower one carries the voice."}

      - alert: FloorcastDataplaneUnsteady
        expr: increase(floorcast_dataplane_fallbacks_total[15m]) > 3
        labels: {severity: warning}
        annotations: {summary: "The data plane keeps failing and recovering."}

      - alert: FloorcastNearLimit
        expr: floorcast_calls / floorcast_max_calls > 0.9 or floorcast_legs / floorcast_max_legs > 0.9
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Calls or legs are over 90% of their limit."}

      - alert: FloorcastTableNearlyFull
        expr: floorcast_records / floorcast_table_capacity > 0.9
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "A table is over 90% full."}

      - alert: FloorcastStoreFailing
        expr: floorcast_store_failing == 1
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The store cannot be written."}

      - alert: FloorcastNotPinned
        expr: >-
          floorcast_pinned == 0
          and on (job, instance) floorcast_dataplane_info{dataplane=~"xdp|tc"}
          and on (job, instance) floorcast_store_failing
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Voice will stop whenever the daemon does."}

      - alert: FloorcastLeftDraining
        expr: floorcast_draining == 1
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "The gateway has refused new calls for 15 minutes."}

      - alert: FloorcastFenced
        expr: floorcast_cluster_standing{standing="fenced"} == 1
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The node holds a post and may not act for it."}

      - alert: FloorcastEtcdFailing
        expr: floorcast_cluster_failing == 1 or floorcast_cluster_mirror_failing == 1
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The node cannot use etcd, or may not take a post."}

      - alert: FloorcastPostUnserved
        expr: >-
          count by (job) (count by (job, post) (floorcast_cluster_post_held))
          > sum by (job) (floorcast_cluster_standing{standing="active"})
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "There are more posts than active nodes."}

      - alert: FloorcastNoStandby
        expr: max by (job, post) (floorcast_cluster_post_heirs) == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "No node would take this post if its holder failed."}

      - alert: FloorcastTrunkDown
        expr: floorcast_trunks{state=~"down|local|looped"} > 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "Trunks are dead or looped."}

      - alert: FloorcastBearerOffAir
        expr: floorcast_mbms_bearers{state=~"starting|suspended"} > 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "Bearers that are wanted are not on the air."}

      - alert: FloorcastDiameterDown
        expr: floorcast_diameter_up == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "A Diameter link is down."}

      - alert: FloorcastRecordingsLost
        expr: increase(floorcast_recording_lost_total{what!="capture"}[10m]) > 0
        labels: {severity: warning}
        annotations: {summary: "Recordings or lines of the call log are being lost."}

      - alert: FloorcastApiRefusals
        expr: sum by (job, instance) (rate(floorcast_api_responses_total{status=~"401|403|429"}[5m])) > 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The API refuses requests for their token, origin or rate."}
