"""The third stage chooses which way the decoded rows reach the fold, and the fourth takes that way.

The same rows can often be had in several forms: as the engine's frame, as Parquet files that a worker reads
by itself (`splits`), or already summed into rounds (`grid_sums`, or in Spark's SQL). `fold_input` gathers
those forms, and narrows them to the window. `running` measures facts about them and about the engine, and
`choice` turns the facts into a named route. Every route gives the same answer, so the choice is one of speed
and memory alone.
"""
