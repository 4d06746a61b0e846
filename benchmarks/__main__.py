"""python -m benchmarks [CASE ...]. Each case runs in a process of its own."""

import subprocess
import sys

from benchmarks import grids, hubs, nightly, on_spark, one_machine, routes

CASES = {
    case.__name__: case
    for case in (
        one_machine.base,
        one_machine.shuffled,
        one_machine.one_partition,
        one_machine.paths,
        one_machine.ten_times_the_rows,
        one_machine.long_table,
        hubs.hub,
        one_machine.million_groups,
        one_machine.many_models,
        one_machine.crps,
        nightly.nights,
        grids.grid,
        grids.grid_at_stations,
        grids.grid_night,
        grids.grid_on_spark,
        on_spark.spark,
        on_spark.spark_one_partition,
        on_spark.spark_nights,
        on_spark.spark_million_groups,
        routes.routes,
        routes.spark_routes,
        one_machine.first_waits,
    )
}

if unknown := set(sys.argv[1:]) - set(CASES):
    sys.exit(f"There is no case {unknown.pop()!r}. Choose from: {', '.join(CASES)}.")
if len(sys.argv) == 2:
    CASES[sys.argv[1]]()
else:
    print("| case | measured | detail |\n|---|---|---|", flush=True)
    for name in sys.argv[1:] or CASES:
        subprocess.run([sys.executable, "-m", "benchmarks", name], check=True)
