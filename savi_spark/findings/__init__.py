"""The last stage: from the fold's numbers to the tables and words that users read.

`conclude` takes the stage. `corrections` decides which winners are discoveries across all groups, `names`
gives the tables their public columns, and `about` gathers the settings and the notices of every stage. The
result is a `Findings`, whose tables stay in the engine until they are read. A stored result loads as a
`Findings` too, so `scope`, `verdict` and `actions`, which put one into words, need no rows and no fold.
"""
