"""Files, Delta tables and frames are read here, and their columns are typed.

`opening` turns a source into a `SourceTable`, which is a frame in memory, a Delta table or some files. A
table answers a `Request` for columns with a `RawTable`: the rows as they are stored, under the user's names,
with the notices that came up in reading them. `typed_table` then decides what each stored value means. It
gives the columns their internal names and canonical types, parses those that are text, and puts null for
`missing_codes`. Nothing here knows how the rows will be compared.
"""
