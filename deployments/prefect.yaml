# A nightly run on a process work pool; see docs/schedules.md. Workers start in a temporary folder,
# so the plan's path must be absolute.
name: blipflow
pull: []
deployments:
  - name: nightly
    entrypoint: blipflow.flows.analyze
    parameters:
      plan: "{{ $BLIPFLOW_PLAN }}"
    work_pool: {name: blipflow}
    schedules: [{cron: "0 2 * * *", timezone: UTC}]
