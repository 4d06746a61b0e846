"""Delimited files and workbooks are read as text, which is then parsed as numbers and times."""
