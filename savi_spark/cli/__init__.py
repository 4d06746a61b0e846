"""The `savi` command, a thin front on the Python functions.

`arguments.py` has the grammar, and `commands.py` what each command prints and its exit status. The heavy
libraries are imported only once a command needs them, so that `savi --help` is instant.
"""

from savi_spark.cli.arguments import parser
from savi_spark.cli.commands import execute, main

__all__ = ["execute", "main", "parser"]
