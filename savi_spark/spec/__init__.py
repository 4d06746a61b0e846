"""The options, defined once for keywords, flags and job files.

An option is a field of a frozen dataclass, with its help text and its kind, which reads a Python value, a
flag's text or TOML alike. `fold_options.py` has those that the fold knows, and `options.py` adds those for
reading a source. `keywords.py` is written from them, for editors and mypy.
"""

from savi_spark.support.moved import forwarding

__getattr__ = forwarding(__name__)
