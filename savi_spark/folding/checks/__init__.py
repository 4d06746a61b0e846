"""A wrong set-up leaves marks in the numbers, which the fold measures here."""
