"""A question says which numbers each row gives, and which kernel folds them.

There are two: which of two models is better (`comparison.py`), and whether one model is calibrated
(`calibration.py`). The numbers are called channels. They are averaged over a round's rows before the kernel
sees them, so the rest of the fold treats both questions alike.
"""
