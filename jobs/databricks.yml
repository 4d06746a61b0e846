# A Databricks Asset Bundle: from this folder, `databricks bundle deploy`.
# Edit ../conf/databricks.toml first. See ../docs/clusters.md for what has and has not been run.
bundle:
  name: savi-spark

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
      schedule:
        quartz_cron_expression: "0 30 5 * * ?"
        timezone_id: UTC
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

targets:
  dev:
    mode: development
    default: true
  prod:
    mode: production
    workspace:
      root_path: /Workspace/Users/${workspace.current_user.userName}/.bundle/${bundle.name}/prod
