"""`filter` and `derive` are SQL on one row at a time.

An expression is parsed into a tree that can hold only known functions. Polars evaluates that tree for both
engines, so that a job means the same whichever of them continues it.
"""
