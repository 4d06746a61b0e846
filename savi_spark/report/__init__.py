"""A result is shown from its tables alone, so a stored one looks as a fresh one does.

`wording` is for a terminal, `export` writes CSV and JSON, and `dataset` gives xarray. `page` writes the HTML
report from the parts in `web`, and `plots` draws with matplotlib. Those two draw the same things, which
`prepared` works out for both. A result may be far larger than a picture, so the engine reduces it first, and
only what is shown comes to this process.
"""
