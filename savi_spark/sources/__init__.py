"""The first two stages turn a source of any kind into one canonical table.

`archive.resolve` opens the source in one of the `layouts`, which states the options that describe it, and
returns a frozen `Archive`. `decode.decode` reads the archive's tables through `formats` or `grids`, types
them, and takes the rows through `steps` until each case is one row with a column for each model. What only
the rows can tell, such as a long table's models, is found and filled in by `inventory`. Nothing here starts
a fold.
"""
