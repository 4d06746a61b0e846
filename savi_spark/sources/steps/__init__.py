"""Each step takes rows some way towards the canonical table, whatever their layout.

`decode.py` names the steps in their order. Some need one row at a time: `pushdown` narrows the scan,
`periods` applies `since` and `until`, and `added_keys` repeats a row for each of its regions. The others need
all the rows of a case, and pass `Rows` along: `requests` gives a logged request one time, `long_format` gives
each model a column, and `outcomes` joins a second table. Steps read the options, and never change them.
"""
