"""A layout knows one kind of source: a plain table, a grid, a forecast hub, or some tool's backtest.

`layout.py` has the interface, and `registry.py` finds the layout of a source. A layout opens the source as
tables and states the options that follow from its kind, so that users need not. It may take a step of its own
on the rows, and may suggest a job to `savi init`, in the form that `guesses.py` gives.

To add one, write a module here whose `LAYOUT` is a subclass of `Layout` or `TableLayout`, and put the
module's name in `LAYOUTS` in `spec/options.py`.
"""

from savi_spark.support.moved import forwarding

__getattr__ = forwarding(__name__)
