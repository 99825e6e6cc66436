# qxflow's flows on a Prefect worker. docs/operations.md has the steps.
# The variables are read when you deploy. Each is an absolute path on the worker's machine.
#   QXFLOW_STUDY       the study file
#   QXFLOW_STORE       the store, or its bucket's URL
#   QXFLOW_PUBLISH_TO  where approved tables go, or a bucket's URL; without it nothing is published
#   QXFLOW_SIGNERS     optional: only runs that these people have signed are published
name: qxflow
prefect-version: 3.9.8

# The worker imports the flows from its own qxflow installation, so there is no code to fetch.
pull: []

deployments:
  - name: annual-update
    entrypoint: qxflow.flows.annual_update.annual_update
    description: Project the newest data and compare them with the last approved run.
    schedules:
      - cron: "0 6 15 1 *" # 06:00 on 15 January
        timezone: UTC
    parameters:
      study: "{{ $QXFLOW_STUDY }}"
      store: "{{ $QXFLOW_STORE }}"
    work_pool: &pool
      name: qxflow
      job_variables:
        env:
          DO_NOT_TRACK: "1"
          PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY: "false"
          PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS: "false"

  - name: lookback-sweep
    entrypoint: qxflow.flows.lookback_sweep.lookback_sweep
    description: The study at several lookbacks, on request.
    parameters:
      study: "{{ $QXFLOW_STUDY }}"
      store: "{{ $QXFLOW_STORE }}"
      lookbacks: [20, 30, 40]
    work_pool: *pool

  - name: backtest
    entrypoint: qxflow.flows.backtest.backtest
    description: How the study's past forecasts and bands would have fared, on request.
    parameters:
      study: "{{ $QXFLOW_STUDY }}"
      store: "{{ $QXFLOW_STORE }}"
    work_pool: *pool

  - name: weekly-monitor
    entrypoint: qxflow.flows.monitor.monitor
    description: The running year's deaths against the approved run's. The study must list weekly deaths.
    schedules:
      - cron: "0 7 * * 3" # 07:00 on Wednesdays
        timezone: UTC
    parameters:
      study: "{{ $QXFLOW_STUDY }}"
      store: "{{ $QXFLOW_STORE }}"
    work_pool: *pool

  - name: publish
    entrypoint: qxflow.flows.publish.publish
    description: Write each study's approved tables where other systems read them.
    triggers:
      - expect: [qxflow.assumptions.changed] # sent by approve and reject
    schedules:
      - cron: "30 * * * *" # makes up for a lost event
        timezone: UTC
    concurrency_limit: 1
    parameters:
      store: "{{ $QXFLOW_STORE }}"
      to: "{{ $QXFLOW_PUBLISH_TO }}"
      signers: "{{ $QXFLOW_SIGNERS }}"
    work_pool: *pool
