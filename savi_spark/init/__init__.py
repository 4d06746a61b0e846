"""`savi init` looks at a source and writes a job file.

It writes a key only on evidence from the data, which names may support, and otherwise asks. It never ranks
forecasts: every candidate is held to the same tests.
"""
