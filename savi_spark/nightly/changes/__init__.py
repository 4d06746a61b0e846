"""A tracker for each kind of table tells what has changed in it since the last run."""
