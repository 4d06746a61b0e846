"""Delimited files and workbooks, and reading their text as numbers and times."""
