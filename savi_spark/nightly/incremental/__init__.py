"""A night's changes are folded onto the stored states, so that the archive is not read again.

`fold` drives this. `replay` turns the trackers' changes into change points, each a group's key and a time.
`scope` works out from them which groups to fold again and from when, and `replay` then reads those rows.
`new_models` makes room in the states for a model that joins, and `accidents` looks for signs that a load has
gone wrong. `whole_archive` carries over the checks that need more than a night's rows. Nothing here writes a
table.
"""
