"""Counterfactual losses of models that sometimes abstain (Choe, Gangrade and Ramdas 2023).

A model that skips its hard cases looks better than it is. So each row gets a term whose mean estimates the
loss that the model would have had if it had answered everything. The term is doubly robust: it is right if
either the chance of abstaining or the expected loss is learnt well. `counterfactual.py` resolves and decodes
a source as any command does, `rows.py` makes the terms with the help of `learners.py`, and `estimates.py`
turns their sums into intervals. Nothing here is a fold, since a learner needs all of a group's rows at once.
"""
