"""Result tables are stored as Delta tables, in a folder or in a catalog schema.

`output` opens, writes and reads them, for a single result and for the nightly job alike. `comments` has the
words that describe each table and column, both in a catalog and in the manual.
"""
