"""The nightly job: its file, the protocol of a run, and the tables that log it."""
