"""spark-submit jobs/spark_submit.py ARGUMENTS, with the arguments of `savi`. The engine is always Spark."""

import sys

from savi_spark.cli import execute

if __name__ == "__main__":
    sys.exit(execute([*sys.argv[1:], "--engine", "spark"]))
