"""The `savi` command."""

from savi_spark.cli.arguments import parser
from savi_spark.cli.commands import execute, main

__all__ = ["execute", "main", "parser"]
