"""Delimited text and workbooks are read as people save them, in two steps that never mix.

First a file is cut into cells of text. `delimited` and `workbooks` do that, find the header among any title
rows, and look out for `extra_rows` of units or totals. Then `spellings` reads each column as numbers, dates
or text, in the one way that fits all of its cells in all of the files.
"""
