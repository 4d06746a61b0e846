"""Descriptions are matched by value: in time, in place, and in the period that a value covers."""
