"""Trackers tell what has changed in a source table since the last run, without reading all of it.

Each run stores a position for each table: a Delta version, a listing of files, or digests of a grid's times.
The next run's tracker compares its table with that position, and gives a `Change`. It can also read just the
rows from some time on. `tracker` has the interface, and the trackers for sources that keep no history. Each
other kind of table has a module of its own.
"""
