# A Databricks Asset Bundle: from this folder, `databricks bundle deploy --var warehouse_id=ID`.
# Edit ../conf/databricks.toml first, and the variables below to match it.
# See ../docs/clusters.md for what has and has not been run.
bundle:
  name: savi-spark

variables:
  source:
    description: The job's source table. Its updates start the job.
    default: main.weather.rain_forecasts
  output:
    description: The job's output schema, which the alerts query.
    default: main.weather_verification
  warehouse_id:
    description: The SQL warehouse that evaluates the alerts.
  stale_after_hours:
    description: The longest that the results should go without a change.
    default: "36"

sync:
  paths:
    - ../conf

artifacts:
  wheel:
    type: whl
    path: ..
    # Serverless compute keeps a cached wheel until its version changes.
    dynamic_version: true
    build: python3 -m pip wheel --no-deps --wheel-dir dist .

resources:
  jobs:
    nightly:
      name: savi nightly comparison
      max_concurrent_runs: 1
      # An update that comes during a run gets a run of its own afterwards.
      queue:
        enabled: true
      trigger:
        table_update:
          table_names:
            - ${var.source}
          # A load of several commits starts one run. For a source that never rests, remove the wait.
          wait_after_last_change_seconds: 120
          min_time_between_triggers_seconds: 3600
      tasks:
        - task_key: compare
          environment_key: savi
          max_retries: 1
          python_wheel_task:
            package_name: savi_spark
            entry_point: savi
            parameters: [run, "${workspace.file_path}/conf/databricks.toml"]
      environments:
        # Without the spark extra: Databricks brings its own Spark and Delta.
        - environment_key: savi
          spec:
            environment_version: "4"
            dependencies:
              - ../dist/*.whl

  # Each query gives a count, since an alert takes an empty result for an error.
  alerts:
    new_alarms:
      display_name: savi has raised new alarms
      warehouse_id: ${var.warehouse_id}
      # A run is logged when it ends. The span is longer than the schedule's, so that none falls between two looks.
      query_text: |
        SELECT count(*) AS runs_with_alarms
        FROM ${var.output}.runs
        WHERE notes RLIKE '(?m)^Alarm:'
          AND timestampadd(SECOND, CAST(seconds AS INT), started) > current_timestamp() - INTERVAL 90 MINUTES
      evaluation:
        source:
          name: runs_with_alarms
        comparison_operator: GREATER_THAN
        threshold:
          value:
            double_value: 0
        notification:
          # Otherwise the alarms of a later run would go untold while the alert is still triggered.
          retrigger_seconds: 1
          subscriptions: &subscribers
            - user_email: ${workspace.current_user.userName}
      schedule: &hourly
        quartz_cron_schedule: "0 0 * * * ?"
        timezone_id: UTC
        pause_status: UNPAUSED

    stale_results:
      display_name: savi's results are stale
      warehouse_id: ${var.warehouse_id}
      # Only a run that brought a change is a success. So this tells of a stalled source and of a failing job.
      query_text: |
        SELECT count(*) AS recent_successes
        FROM ${var.output}.runs
        WHERE outcome = 'success'
          AND started > current_timestamp() - INTERVAL ${var.stale_after_hours} HOURS
      evaluation:
        source:
          name: recent_successes
        comparison_operator: LESS_THAN
        threshold:
          value:
            double_value: 1
        notification:
          notify_on_ok: true
          subscriptions: *subscribers
      schedule: *hourly

targets:
  dev:
    mode: development
    default: true
  prod:
    mode: production
    workspace:
      root_path: /Workspace/Users/${workspace.current_user.userName}/.bundle/${bundle.name}/prod
