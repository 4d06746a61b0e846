"""The fold takes Arrow batches of rows, and gives Arrow tables of results. It knows no source or engine.

Each group and pair of models has a small state of a fixed size. Rounds are fed to it in time order, and every
number that is reported is a function of that state. So memory follows the groups and not the rows, the rows
may be cut into batches anywhere, and a nightly job can store the states and go on from them.

Start at `fold.py`, which has the one loop. It works to a `Plan`, made from `FoldOptions` and the schema of
the canonical table. The `Accumulator` checks each batch and averages it into rounds with `rows/`, scores it
as `questions/` say, and feeds the method's kernel. All else that is measured, whether a check on the set-up
or an optional statistic, is one of the `monitors/`.
"""
