"""`filter` and `derive` are SQL on one row at a time.

`parsing` turns an expression into a `tree` that can hold only known `functions`. Polars evaluates that tree
for both engines, so that a job means the same whichever of them continues it. `evaluation` chooses the steps
that a table needs and takes them on a batch of rows, and `on_table` does that for an engine's whole table.
`checks` refuses or warns of the expressions that could make the answer wrong.
"""
