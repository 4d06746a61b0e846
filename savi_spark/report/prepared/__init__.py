"""What the page and the figures show is worked out here, once: numbers, words and shades.

Each module takes a `View` of a result, and returns small Polars frames and plain values with nothing of HTML
or matplotlib in them. `shades` says what a colour means, and `sheet` picks the rows of the main table. The
others each prepare one kind of picture. Words have {a} and {b} in the places of the models' names, since the
page lets its reader choose the pair.
"""
