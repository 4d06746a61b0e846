"""Each variable of each file is turned, alone, into one standard `Description`.

Nothing here looks at another source, so what a file is taken to mean never depends on what it is compared
with. Where a file leaves something unsaid, so does its description, and `matching` settles or refuses it.

`axes` recognises which coordinate is the time, the lead and so on. `timing` reads the starts, leads and
periods from those, with the arithmetic of `calendars`. `places` identifies stations and irregular cells.
`description` puts it all together, and `decoding` says what the stored numbers mean. `stations` first brings
tables and ragged arrays of observations into the same shape as any other Dataset.
"""
