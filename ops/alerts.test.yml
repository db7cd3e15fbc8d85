# promtool test rules ops/alerts.test.yml
# In each test `ill` must raise the alert, and `well` must not.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="floorcast",instance="ill"}', values: 0x20}
      - {series: 'up{job="floorcast",instance="well"}', values: 1x20}
    alert_rule_test:
      - eval_time: 18m
        alertname: FloorcastDown
        exp_alerts:
          - exp_labels: {job: floorcast, instance: ill, severity: critical}
            exp_annotations: {summary: "The gateway does not answer scrapes."}

  - interval: 1m
    input_series:
      - {series: 'floorcast_access_time_seconds_bucket{job="floorcast",instance="ill",grant="immediate",le="0.3"}', values: 0+90x20}
      - {series: 'floorcast_access_time_seconds_count{job="floorcast",instance="ill",grant="immediate"}', values: 0+100x20}
      - {series: 'floorcast_access_time_seconds_bucket{job="floorcast",instance="well",grant="immediate",le="0.3"}', values: 0+100x20}
      - {series: 'floorcast_access_time_seconds_count{job="floorcast",instance="well",grant="immediate"}', values: 0+100x20}
    alert_rule_test:
      - eval_time: 18m
        alertname: FloorcastAccessSlow
        exp_alerts:
          - exp_labels: {job: floorcast, instance: ill, severity: critical}
            exp_annotations: {summary: "Over 5% of immediate grants take more than 300 ms."}

  - interval: 1m
    input_series:
      - {series: 'floorcast_late_entry_seconds_bucket{job="floorcast",instance="ill",le="0.15"}', values: 0+90x20}
      - {series: 'floorcast_late_entry_seconds_count{job="floorcast",instance="ill"}', values: 0+100x20}
      - {series: 'floorcast_late_entry_seconds_bucket{job="floorcast",instance="well",le="0.15"}', values: 0+100x20}
      - {series: 'floorcast_late_entry_seconds_count{job="floorcast",instance="well"}', values: 0+100x20}
    alert_rule_test:
      - eval_time: 18m
        alertname: FloorcastLateEntrySlow
        exp_alerts:
          - exp_labels: {job: floorcast, instance: ill, severity: warning}
            exp_annotations: {summary: "Over 5% of late entries take more than 150 ms."}

  - interval: 1m
    input_series:
      - {series: 'floorcast_dropped_total{job="floorcast",instance="ill",path="xdp",reason="backlog"}', values: 0+600x20}
      - {series: 'floorcast_dropped_total{job="floorcast",instance="well",path="xdp",reason="not_talker"}', values: 0+600x20}
    alert_rule_test:
      - eval_time: 18m
        alertname: FloorcastOverloaded
        exp_alerts:
          - exp_labels: {job: floorcast, instance: ill, severity: critical}
            exp_annotations: {summary: "Packets are dropped for want of room or time."}

  - interval: 1m
    input_series:
      - {series: 'floorcast_dropped_total{job="floorcast",instance="ill",path="xdp",reason="unreachable"}', values: 0+600x20}
      - {series: 'floorcast_dropped_total{job="floorcast",instance="well",path="xdp",reason="unreachable"}', values: 600x20}
    alert_rule_test:
      - eval_time: 18m
        alertname: FloorcastListenersUnreachable
        exp_alerts:
          - exp_labels: {job: floorcast, instance: ill, severity: warning}
            exp_annotations: {summary: "Listeners have no route or next hop."}

  - interval: 1m
    input_series:
      - {series: 'floorcast_sent_total{job="floorcast",instance="ill",path="socket",kind="voice"}', values: 0+600x20}
      - {series: 'floorcast_sent_total{job="floorcast",instance="ill",path="xdp",kind="voice"}', values: 0+600x20}
      - {series: 'floorcast_dataplane_info{job="floorcast",instance="ill",dataplane="xdp"}', values: 1x20}
      - {series: 'floorcast_sent_total{job="floorcast",instance="well",path="socket",kind="voice"}', values: 0+600x20}
      - {series: 'floorcast_sent_total{job="floorcast",instance="well",path="xdp",kind="voice"}', values: 0+60000x20}
      - {series: 'floorcast_dataplane_info{job="floorcast",instance="well",dataplane="xdp"}', values: 1x20}
    alert_rule_test:
      - eval_time: 18m
        alertname: FloorcastOffFastPath
        exp_alerts:
          - exp_labels: {job: floorcast, instance: ill, severity: warning, path: socket}
            exp_annotations: {summary: "Over 10% of voice leaves by the sockets."}

  - interval: 1m
    input_series:
      - {series: 'floorcast_calls{job="floorcast",instance="ill"}', values: 1x20}
      - {series: 'floorcast_max_calls{job="floorcast",instance="ill"}', values: 100x20}
      - {series: 'floorcast_legs{job="floorcast",instance="ill"}', values: 95x20}
      - {series: 'floorcast_max_legs{job="floorcast",instance="ill"}', values: 100x20}
      - {series: 'floorcast_calls{job="floorcast",instance="well"}', values: 1x20}
      - {series: 'floorcast_max_calls{job="floorcast",instance="well"}', values: 100x20}
      - {series: 'floorcast_legs{job="floorcast",instance="well"}', values: 85x20}
      - {series: 'floorcast_max_legs{job="floorcast",instance="well"}', values: 100x20}
    alert_rule_test:
      - eval_time: 18m
        alertname: FloorcastNearLimit
        exp_alerts:
          - exp_labels: {job: floorcast, instance: ill, severity: warning}
            exp_annotations: {summary: "Calls or legs are over 90% of their limit."}

  - interval: 1m
    input_series:
      - {series: 'floorcast_records{job="floorcast",instance="ill",table="port_sets"}', values: 95x20}
      - {series: 'floorcast_table_capacity{job="floorcast",instance="ill",table="port_sets"}', values: 100x20}
      - {series: 'floorcast_records{job="floorcast",instance="well",table="port_sets"}', values: 85x20}
      - {series: 'floorcast_table_capacity{job="floorcast",instance="well",table="port_sets"}', values: 100x20}
    alert_rule_test:
      - eval_time: 18m
        alertname: FloorcastTableNearlyFull
        exp_alerts:
          - exp_labels: {job: floorcast, instance: ill, severity: warning, table: port_sets}
            exp_annotations: {summary: "A table is over 90% full."}

  - interval: 1m
    input_series:
      - {series: 'floorcast_store_failing{job="floorcast",instance="ill"}', values: 1x20}
      - {series: 'floorcast_store_failing{job="floorcast",instance="well"}', values: 0x20}
    alert_rule_test:
      - eval_time: 18m
        alertname: FloorcastStoreFailing
        exp_alerts:
          - exp_labels: {job: floorcast, instance: ill, severity: critical}
            exp_annotations: {summary: "The store cannot be written."}

  - interval: 1m
    input_series:
      - {series: 'floorcast_pinned{job="floorcast",instance="ill"}', values: 0x20}
      - {series: 'floorcast_store_failing{job="floorcast",instance="ill"}', values: 0x20}
      - {series: 'floorcast_dataplane_info{job="floorcast",instance="ill",dataplane="tc"}', values: 1x20}
      - {series: 'floorcast_pinned{job="floorcast",instance="well"}', values: 0x20}
      - {series: 'floorcast_store_failing{job="floorcast",instance="well"}', values: 0x20}
      - {series: 'floorcast_dataplane_info{job="floorcast",instance="well",dataplane="socket"}', values: 1x20}
    alert_rule_test:
      - eval_time: 18m
        alertname: FloorcastNotPinned
        exp_alerts:
          - exp_labels: {job: floorcast, instance: ill, severity: warning}
            exp_annotations: {summary: "Voice will stop whenever the daemon does."}

  - interval: 1m
    input_series:
      - {series: 'floorcast_draining{job="floorcast",instance="ill"}', values: 1x20}
      - {series: 'floorcast_draining{job="floorcast",instance="well"}', values: 0x20}
    alert_rule_test:
      - eval_time: 18m
        alertname: FloorcastLeftDraining
        exp_alerts:
          - exp_labels: {job: floorcast, instance: ill, severity: warning}
            exp_annotations: {summary: "The gateway has refused new calls for 15 minutes."}

  - interval: 1m
    input_series:
      - {series: 'floorcast_cluster_standing{job="floorcast",instance="ill",standing="fenced"}', values: 1x20}
      - {series: 'floorcast_cluster_standing{job="floorcast",instance="well",standing="fenced"}', values: 0x20}
    alert_rule_test:
      - eval_time: 18m
        alertname: FloorcastFenced
        exp_alerts:
          - exp_labels: {job: floorcast, instance: ill, severity: critical, standing: fenced}
            exp_annotations: {summary: "The node holds a post and may not act for it."}

  - interval: 1m
    input_series:
      - {series: 'floorcast_cluster_mirror_failing{job="floorcast",instance="ill"}', values: 1x20}
      - {series: 'floorcast_cluster_mirror_failing{job="floorcast",instance="well"}', values: 0x20}
    alert_rule_test:
      - eval_time: 18m
        alertname: FloorcastEtcdFailing
        exp_alerts:
          - exp_labels: {job: floorcast, instance: ill, severity: critical}
            exp_annotations: {summary: "The node cannot use etcd, or may not take a post."}

  - interval: 1m
    input_series:
      - {series: 'floorcast_cluster_post_held{job="floorcast",instance="ill",post="192.0.2.10"}', values: 1x20}
      - {series: 'floorcast_cluster_standing{job="floorcast",instance="ill",standing="active"}', values: 0x20}
      - {series: 'floorcast_cluster_post_held{job="other",instance="well",post="192.0.2.10"}', values: 1x20}
      - {series: 'floorcast_cluster_standing{job="other",instance="well",standing="active"}', values: 1x20}
    alert_rule_test:
      - eval_time: 18m
        alertname: FloorcastPostUnserved
        exp_alerts:
          - exp_labels: {job: floorcast, severity: critical}
            exp_annotations: {summary: "There are more posts than active nodes."}

  - interval: 1m
    input_series:
      - {series: 'floorcast_cluster_post_heirs{job="floorcast",instance="ill",post="192.0.2.10"}', values: 0x20}
      - {series: 'floorcast_cluster_post_heirs{job="other",instance="well",post="192.0.2.10"}', values: 1x20}
    alert_rule_test:
      - eval_time: 18m
        alertname: FloorcastNoStandby
        exp_alerts:
          - exp_labels: {job: floorcast, severity: warning, post: 192.0.2.10}
            exp_annotations: {summary: "No node would take this post if its holder failed."}

  - interval: 1m
    input_series:
      - {series: 'floorcast_trunks{job="floorcast",instance="ill",state="down"}', values: 2x20}
      - {series: 'floorcast_trunks{job="floorcast",instance="well",state="connecting"}', values: 2x20}
    alert_rule_test:
      - eval_time: 18m
        alertname: FloorcastTrunkDown
        exp_alerts:
          - exp_labels: {job: floorcast, instance: ill, severity: critical, state: down}
            exp_annotations: {summary: "Trunks are dead or looped."}

  - interval: 1m
    input_series:
      - {series: 'floorcast_mbms_bearers{job="floorcast",instance="ill",state="starting"}', values: 1x20}
      - {series: 'floorcast_mbms_bearers{job="floorcast",instance="well",state="idle"}', values: 1x20}
    alert_rule_test:
      - eval_time: 18m
        alertname: FloorcastBearerOffAir
        exp_alerts:
          - exp_labels: {job: floorcast, instance: ill, severity: warning, state: starting}
            exp_annotations: {summary: "Bearers that are wanted are not on the air."}

  - interval: 1m
    input_series:
      - {series: 'floorcast_diameter_up{job="floorcast",instance="ill",peer="bmsc"}', values: 0x20}
      - {series: 'floorcast_diameter_up{job="floorcast",instance="well",peer="bmsc"}', values: 1x20}
    alert_rule_test:
      - eval_time: 18m
        alertname: FloorcastDiameterDown
        exp_alerts:
          - exp_labels: {job: floorcast, instance: ill, severity: critical, peer: bmsc}
            exp_annotations: {summary: "A Diameter link is down."}

  - interval: 1m
    input_series:
      - {series: 'floorcast_api_responses_total{job="floorcast",instance="ill",status="401"}', values: 0+600x20}
      - {series: 'floorcast_api_responses_total{job="floorcast",instance="well",status="404"}', values: 0+600x20}
    alert_rule_test:
      - eval_time: 18m
        alertname: FloorcastApiRefusals
        exp_alerts:
          - exp_labels: {job: floorcast, instance: ill, severity: warning}
            exp_annotations: {summary: "The API refuses requests for their token, origin or rate."}

  - interval: 1m
    input_series:
      - {series: 'floorcast_recording_lost_total{job="floorcast",instance="ill",what="line"}', values: 0+1x20}
      - {series: 'floorcast_recording_lost_total{job="floorcast",instance="ill",what="recording"}', values: 0x15 1x5}
      - {series: 'floorcast_recording_lost_total{job="floorcast",instance="well",what="line"}', values: 1x20}
      - {series: 'floorcast_recording_lost_total{job="floorcast",instance="well",what="capture"}', values: 0+1x20}
    alert_rule_test:
      - eval_time: 18m
        alertname: FloorcastRecordingsLost
        exp_alerts:
          - exp_labels: {job: floorcast, instance: ill, severity: warning, what: line}
            exp_annotations: {summary: "Recordings or lines of the call log are being lost."}
          - exp_labels: {job: floorcast, instance: ill, severity: warning, what: recording}
            exp_annotations: {summary: "Recordings or lines of the call log are being lost."}

  - interval: 1m
    input_series:
      - {series: 'floorcast_dataplane_degraded{job="floorcast",instance="ill"}', values: 1x20}
      - {series: 'floorcast_dataplane_degraded{job="floorcast",instance="well"}', values: 0x20}
      - {series: 'floorcast_dataplane_fallbacks_total{job="floorcast",instance="ill"}', values: 0+1x20}
      - {series: 'floorcast_dataplane_fallbacks_total{job="floorcast",instance="well"}', values: 0x9 1x10}
    alert_rule_test:
      - eval_time: 18m
        alertname: FloorcastDataplaneDegraded
        exp_alerts:
          - exp_labels: {job: floorcast, instance: ill, severity: critical}
            exp_annotations: {summary: "The chosen data plane is failing, and a slower one carries the voice."}
      - eval_time: 18m
        alertname: FloorcastDataplaneUnsteady
        exp_alerts:
          - exp_labels: {job: floorcast, instance: ill, severity: warning}
            exp_annotations: {summary: "The data plane keeps failing and recovering."}

  - interval: 1m
    input_series:
      - {series: 'floorcast_active_alarms{job="floorcast",instance="ill",kind="alert"}', values: 1x20}
      - {series: 'floorcast_alarms_total{job="floorcast",instance="ill",kind="alert"}', values: 0+1x20}
      - {series: 'floorcast_active_alarms{job="floorcast",instance="ill",kind="emergency"}', values: 0x20}
      - {series: 'floorcast_alarms_total{job="floorcast",instance="ill",kind="emergency"}', values: 0x15 1x5}
      - {series: 'floorcast_active_alarms{job="floorcast",instance="ill",kind="imminent_peril"}', values: 1x20}
      - {series: 'floorcast_active_alarms{job="floorcast",instance="well",kind="emergency"}', values: 1x5 0x15}
      - {series: 'floorcast_alarms_total{job="floorcast",instance="well",kind="emergency"}', values: 0 1x20}
    alert_rule_test:
      - eval_time: 18m
        alertname: FloorcastAlarm
        exp_alerts:
          - exp_labels: {job: floorcast, instance: ill, severity: critical, kind: alert}
            exp_annotations: {summary: "A user has raised an emergency, an imminent peril or an alert."}
          - exp_labels: {job: floorcast, instance: ill, severity: critical, kind: emergency}
            exp_annotations: {summary: "A user has raised an emergency, an imminent peril or an alert."}
          - exp_labels: {job: floorcast, instance: ill, severity: critical, kind: imminent_peril}
            exp_annotations: {summary: "A user has raised an emergency, an imminent peril or an alert."}
