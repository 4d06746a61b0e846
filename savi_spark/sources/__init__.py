"""A source of any layout is turned into one canonical table. `pipeline.py` names the steps."""
