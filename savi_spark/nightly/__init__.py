"""A nightly job is described by a file, runs by a fixed protocol, and logs each run in tables."""
