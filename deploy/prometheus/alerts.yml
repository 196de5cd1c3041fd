# docs/operations.md says what to do about each. Every rule drops the instance label where an
# access point is meant, so that it holds while access points move between replicas.
groups:
  - name: aoisched
    rules:
      - alert: AccessPointSilent
        expr: >
          max by (access_point) (aoisched_access_point_stored)
          unless on (access_point) (
            max by (access_point) (max_over_time(aoisched_epochs_total[2m]))
            > min by (access_point) (min_over_time(aoisched_epochs_total[2m]))
          )
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "Access point {{ $labels.access_point }} closes no epochs."

      - alert: ChannelCollapsed
        expr: >
          sum by (access_point, channel) (increase(aoisched_channel_deliveries_total[5m]))
          / (
            sum by (access_point, channel) (
              increase(aoisched_channel_attempts_total[5m])
              - (
                increase(aoisched_channel_excused_total[5m])
                or 0 * increase(aoisched_channel_attempts_total[5m])
              )
            ) >= 10
          )
          < 0.2
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "Channel {{ $labels.channel }} of {{ $labels.access_point }} delivers under 20%."

      - alert: UserNeverServed
        expr: max by (access_point) (last_over_time(aoisched_users_never_served[1m])) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Access point {{ $labels.access_point }} has users not worth any transmission."

      - alert: UserNotAnswering
        expr: max by (access_point) (last_over_time(aoisched_users_not_answering[1m])) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Access point {{ $labels.access_point }} has users that do not answer."

      - alert: UserOutbid
        expr: max by (access_point) (last_over_time(aoisched_users_outbid[1m])) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Access point {{ $labels.access_point }} has users that others always outbid."

      # For the causes that the two rules above do not name.
      - alert: UserFarTooOld
        expr: >
          max by (access_point) (last_over_time(aoisched_max_age_ratio[1m])) > 10
          unless on (access_point) (
            last_over_time(aoisched_users_not_answering[1m]) > 0
            or last_over_time(aoisched_users_outbid[1m]) > 0
          )
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "A user of {{ $labels.access_point }} is ten times older than its table is long."

      # The burst that a budget allows can bring a small one up to 2. More was sent without a grant.
      - alert: UserOverBudget
        expr: max by (access_point, user) (last_over_time(aoisched_user_budget_use_ratio[1m])) > 2
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "User {{ $labels.user }} of {{ $labels.access_point }} sends over twice its budget."

      # The server has weighed the evidence already, so the wait is short.
      - alert: TargetMissed
        expr: max by (access_point) (last_over_time(aoisched_users_missing_target[1m])) > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Access point {{ $labels.access_point }} has users that miss their age target."

      - alert: PlansNotFollowed
        expr: min by (access_point) (last_over_time(aoisched_followed_ratio[1m])) < 0.9
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Access point {{ $labels.access_point }} follows under 90% of its plans."

      - alert: UndeclaredAbsences
        expr: max by (access_point) (last_over_time(aoisched_unreported_plan_ratio[1m])) > 0.1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Access point {{ $labels.access_point }} passes over a tenth of its planned epochs."

      - alert: SlowDecisions
        expr: >
          histogram_quantile(0.99, sum by (instance, le) (
            rate(aoisched_rpc_duration_seconds_bucket{method=~"Schedule|Step|Plan"}[5m])
          )) > 0.005
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Over 1% of the decisions of {{ $labels.instance }} take more than 5 ms."

      # The window is short, so that the rush after a restart has left it in time.
      - alert: SchedulerOverloaded
        expr: >
          sum by (instance) (rate(aoisched_shed_calls_total[1m]))
          > 0.01 * sum by (instance) (rate(aoisched_rpcs_total[1m]))
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} sheds over 1% of its calls."

      - alert: StoreErrors
        expr: >
          max by (instance) (increase(aoisched_store_errors_total[5m]) > 0 or aoisched_store_up == 0)
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot read or write its store."

      - alert: SchedulerDown
        expr: max by (instance) (up{job="aoisched"}) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."

      # With service discovery, `up` vanishes along with the last pod.
      - alert: NoScheduler
        expr: absent(up{job="aoisched"})
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Prometheus finds no scheduler to scrape."
