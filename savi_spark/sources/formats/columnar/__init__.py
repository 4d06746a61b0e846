"""Parquet and Arrow files have types of their own, which both engines must read alike."""
