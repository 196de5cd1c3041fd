# For `promtool test rules`. Each case has a series that must fire and one that must not.
rule_files: [../../deploy/prometheus/alerts.yml]
evaluation_interval: 30s
tests:
  - name: silence is noticed once, also after eviction, and a move or a deletion is not silence
    interval: 30s
    input_series:
      - { series: 'aoisched_access_point_stored{access_point="quiet",instance="a"}', values: 1x60 }
      - { series: 'aoisched_access_point_stored{access_point="quiet",instance="b"}', values: 1x60 }
      - { series: 'aoisched_epochs_total{access_point="quiet",instance="a"}', values: 0+9x4 36x10 stale }
      - { series: 'aoisched_access_point_stored{access_point="moved",instance="a"}', values: 1x60 }
      - { series: 'aoisched_epochs_total{access_point="moved",instance="a"}', values: 0+9x9 stale }
      - { series: 'aoisched_epochs_total{access_point="moved",instance="b"}', values: _x10 90+9x50 }
      - { series: 'aoisched_access_point_stored{access_point="deleted",instance="a"}', values: 1x4 stale }
      - { series: 'aoisched_epochs_total{access_point="deleted",instance="a"}', values: 0+9x4 stale }
    alert_rule_test:
      - { eval_time: 3m, alertname: AccessPointSilent }
      - eval_time: 7m
        alertname: AccessPointSilent
        exp_alerts: &quiet
          - exp_labels: { access_point: quiet, severity: warning }
            exp_annotations: { summary: Access point quiet closes no epochs. }
      - { eval_time: 25m, alertname: AccessPointSilent, exp_alerts: *quiet }

  - name: a jammed channel fires, and a sound or barely used one does not
    interval: 30s
    input_series:
      - { series: 'aoisched_channel_attempts_total{access_point="x",channel="jammed"}', values: 0+100x10 1000+5x30 }
      - { series: 'aoisched_channel_deliveries_total{access_point="x",channel="jammed"}', values: 0+90x10 900x30 }
      - { series: 'aoisched_channel_attempts_total{access_point="x",channel="sound"}', values: 0+100x40 }
      - { series: 'aoisched_channel_deliveries_total{access_point="x",channel="sound"}', values: 0+60x40 }
      - { series: 'aoisched_channel_attempts_total{access_point="x",channel="rare"}', values: 0x20 2x20 }
      - { series: 'aoisched_channel_deliveries_total{access_point="x",channel="rare"}', values: 0x40 }
    alert_rule_test:
      - { eval_time: 5m, alertname: ChannelCollapsed }
      - eval_time: 14m
        alertname: ChannelCollapsed
        exp_alerts:
          - exp_labels: { access_point: x, channel: jammed, severity: warning }
            exp_annotations: { summary: Channel jammed of x delivers under 20%. }

  - name: neglected users fire, without a break when their access point moves
    interval: 30s
    input_series:
      - { series: 'aoisched_users_never_served{access_point="x",instance="a"}', values: 1x12 stale }
      - { series: 'aoisched_users_never_served{access_point="x",instance="b"}', values: _x14 1x20 }
      - { series: 'aoisched_users_never_served{access_point="y",instance="a"}', values: 1x4 0x30 }
      - { series: 'aoisched_max_age_ratio{access_point="x",instance="a"}', values: 2x30 }
      - { series: 'aoisched_max_age_ratio{access_point="y",instance="a"}', values: 0+5x30 }
    alert_rule_test:
      - eval_time: 11m
        alertname: UserNeverServed
        exp_alerts:
          - exp_labels: { access_point: x, severity: warning }
            exp_annotations: { summary: Access point x has users not worth any transmission. }
      - eval_time: 11m
        alertname: UserFarTooOld
        exp_alerts:
          - exp_labels: { access_point: "y", severity: warning }
            exp_annotations: { summary: A user of y is ten times older than its table is long. }

  - name: a user that does not answer and one that is outbid each fire their own alert alone
    interval: 30s
    input_series:
      - { series: 'aoisched_users_not_answering{access_point="dead"}', values: 1x30 }
      - { series: 'aoisched_users_not_answering{access_point="full"}', values: 0x30 }
      - { series: 'aoisched_users_outbid{access_point="dead"}', values: 0x30 }
      - { series: 'aoisched_users_outbid{access_point="full"}', values: 2x30 }
      - { series: 'aoisched_max_age_ratio{access_point="dead"}', values: 99x30 }
      - { series: 'aoisched_max_age_ratio{access_point="full"}', values: 99x30 }
      - { series: 'aoisched_channel_attempts_total{access_point="dead",channel="spare"}', values: 0+50x30 }
      - { series: 'aoisched_channel_excused_total{access_point="dead",channel="spare"}', values: 0+50x30 }
      - { series: 'aoisched_channel_deliveries_total{access_point="dead",channel="spare"}', values: 0x30 }
    alert_rule_test:
      - { eval_time: 11m, alertname: UserFarTooOld }
      - { eval_time: 11m, alertname: ChannelCollapsed }
      - eval_time: 11m
        alertname: UserNotAnswering
        exp_alerts:
          - exp_labels: { access_point: dead, severity: warning }
            exp_annotations: { summary: Access point dead has users that do not answer. }
      - eval_time: 11m
        alertname: UserOutbid
        exp_alerts:
          - exp_labels: { access_point: full, severity: warning }
            exp_annotations: { summary: Access point full has users that others always outbid. }

  - name: a budget that is overdrawn fires, and one that is merely used up does not
    interval: 30s
    input_series:
      - { series: 'aoisched_user_budget_use_ratio{access_point="x",user="rogue"}', values: 3x40 }
      - { series: 'aoisched_user_budget_use_ratio{access_point="x",user="held"}', values: 1.9x40 }
      - { series: 'aoisched_users_held_by_budget{access_point="x"}', values: 2x40 }
    alert_rule_test:
      - eval_time: 16m
        alertname: UserOverBudget
        exp_alerts:
          - exp_labels: { access_point: x, user: rogue, severity: warning }
            exp_annotations: { summary: User rogue of x sends over twice its budget. }

  - name: plans that are always passed over fire, and a radio's short stall does not
    interval: 30s
    input_series:
      - { series: 'aoisched_unreported_plan_ratio{access_point="tdd"}', values: 0.8x40 }
      - { series: 'aoisched_unreported_plan_ratio{access_point="stall"}', values: 0.5x10 0.01x30 }
    alert_rule_test:
      - eval_time: 16m
        alertname: UndeclaredAbsences
        exp_alerts:
          - exp_labels: { access_point: tdd, severity: warning }
            exp_annotations: { summary: Access point tdd passes over a tenth of its planned epochs. }

  - name: a slow, failing or absent replica fires alone
    interval: 30s
    input_series:
      - { series: 'aoisched_rpc_duration_seconds_bucket{instance="a",method="Step",le="0.005"}', values: 0+95x30 }
      - { series: 'aoisched_rpc_duration_seconds_bucket{instance="a",method="Step",le="0.01"}', values: 0+100x30 }
      - { series: 'aoisched_rpc_duration_seconds_bucket{instance="a",method="Step",le="+Inf"}', values: 0+100x30 }
      - { series: 'aoisched_rpc_duration_seconds_bucket{instance="b",method="Step",le="0.005"}', values: 0+100x30 }
      - { series: 'aoisched_rpc_duration_seconds_bucket{instance="b",method="Step",le="+Inf"}', values: 0+100x30 }
      - { series: 'aoisched_store_errors_total{instance="a"}', values: 0x20 3x10 }
      - { series: 'aoisched_store_errors_total{instance="b"}', values: 7x30 }
      - { series: 'aoisched_store_up{instance="b"}', values: 1x30 }
      - { series: 'aoisched_store_up{instance="c"}', values: 0x30 }
      - { series: 'up{job="aoisched",instance="b"}', values: 1x30 }
      - { series: 'up{job="aoisched",instance="d"}', values: 1x10 0x20 }
    alert_rule_test:
      - eval_time: 12m
        alertname: SlowDecisions
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations: { summary: Over 1% of the decisions of a take more than 5 ms. }
      - eval_time: 12m
        alertname: StoreErrors
        exp_alerts:
          - exp_labels: { instance: a, severity: critical }
            exp_annotations: { summary: a cannot read or write its store. }
          - exp_labels: { instance: c, severity: critical }
            exp_annotations: { summary: c cannot read or write its store. }
      - eval_time: 12m
        alertname: SchedulerDown
        exp_alerts:
          - exp_labels: { instance: d, severity: critical }
            exp_annotations: { summary: d does not answer scrapes. }

  - name: lasting overload fires, and the rush after a restart or a stray call does not
    interval: 30s
    input_series:
      - { series: 'aoisched_rpcs_total{instance="full"}', values: 0+9000x30 }
      - { series: 'aoisched_shed_calls_total{instance="full",cause="deadline"}', values: 0+900x30 }
      - { series: 'aoisched_rpcs_total{instance="restarted"}', values: 0+9000x30 }
      - { series: 'aoisched_shed_calls_total{instance="restarted",cause="deadline"}', values: 0+5000x4 20000x26 }
      - { series: 'aoisched_rpcs_total{instance="sound"}', values: 0+9000x30 }
      - { series: 'aoisched_shed_calls_total{instance="sound",cause="deadline"}', values: 0+9x30 }
    alert_rule_test:
      - eval_time: 6m
        alertname: SchedulerOverloaded
        exp_alerts:
          - exp_labels: { instance: full, severity: critical }
            exp_annotations: { summary: full sheds over 1% of its calls. }

  - name: the last replica vanishes from service discovery
    interval: 30s
    input_series:
      - { series: 'up{job="aoisched",instance="a"}', values: 1x10 stale }
    alert_rule_test:
      - { eval_time: 4m, alertname: NoScheduler, exp_alerts: [] }
      - eval_time: 8m
        alertname: NoScheduler
        exp_alerts:
          - exp_labels: { job: aoisched, severity: critical }
            exp_annotations: { summary: Prometheus finds no scheduler to scrape. }

  - name: a missed target fires until it is met again, also when its access point moves
    interval: 30s
    input_series:
      - { series: 'aoisched_users_missing_target{access_point="x",instance="a"}', values: 0x3 2x4 stale }
      - { series: 'aoisched_users_missing_target{access_point="x",instance="b"}', values: _x9 2x10 0x10 }
      - { series: 'aoisched_users_missing_target{access_point="met",instance="a"}', values: 0x30 }
    alert_rule_test:
      - { eval_time: 2m, alertname: TargetMissed }
      - eval_time: 3m
        alertname: TargetMissed
        exp_alerts: &missed
          - exp_labels: { access_point: x, severity: critical }
            exp_annotations: { summary: Access point x has users that miss their age target. }
      - { eval_time: 5m, alertname: TargetMissed, exp_alerts: *missed }
      - { eval_time: 12m, alertname: TargetMissed }

  - name: a radio that stays on its fallback fires, and one that is back after a minute does not
    interval: 30s
    input_series:
      - { series: 'aoisched_followed_ratio{access_point="late",instance="a"}', values: 1x2 0.01x30 }
      - { series: 'aoisched_followed_ratio{access_point="back",instance="a"}', values: 1x2 0.01x2 0.99x30 }
    alert_rule_test:
      - { eval_time: 5m, alertname: PlansNotFollowed }
      - eval_time: 7m
        alertname: PlansNotFollowed
        exp_alerts:
          - exp_labels: { access_point: late, severity: warning }
            exp_annotations: { summary: Access point late follows under 90% of its plans. }
