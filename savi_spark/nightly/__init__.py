"""The nightly job keeps a comparison up to date while its source grows and is corrected.

After any successful run the tables equal those of a run from scratch, but an ordinary night reads only recent
rows. It can do so because each group's running sums are stored twice: as they stand now (the head), and as
they stood some rounds back (the checkpoint). A group whose rows have changed is folded again from its
checkpoint. Where that cannot give the right answer, `RebuildNeededError` is raised, and the night folds the
whole source instead.

Start with `protocol`, which gives the steps of a run. `job` reads the job file, and `state` stores what the
next night needs. `settings` and `upgrades` say whether a stored state can be continued. `changes` finds what
has changed in the source, and `incremental` folds it. `history` and `alarms` work out what is news,
`table_checks` finds result tables that are wrong, and `runs` logs the run.
"""
