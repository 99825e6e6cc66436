# The annual update on a Prefect worker. docs/operations.md has the steps.
# QXFLOW_STUDY and QXFLOW_STORE are read when you deploy. Both must be absolute paths on the worker's machine.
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
