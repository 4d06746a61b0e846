"""A batch of rows is checked, sorted into groups, and averaged into rounds.

`batch.py` turns Arrow columns into checked floats, `groups.py` numbers the keys, `lags.py` gives each group
its lag, and `rounds.py` averages the rows that share a time. Where a round has very many rows, they can be
scored and summed before they travel, and `pooled.py` lays out such sums. `widening.py` serves long tables,
before the fold.
"""
