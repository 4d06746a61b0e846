"""`savi init` looks at a source and writes a job file.

It writes a key only on evidence from the data, which a column's name may support but never overrules. What
the data cannot show becomes a question, which stops the job until it is answered. It never ranks forecasts:
every candidate is held to the same tests, so the guesses favour no model.

`job_file` asks the source's layout for its guesses, and writes them out. Grids, hubs and backtests guess for
themselves. For any other table, `sample` reads the first rows, and `table_guesses` takes these steps on them:

    times          the time, and the time of issue
    value_columns  the outcome, the forecasts and the score, or else ready-made losses
    groups         `by`, and the `ids` of a long table
    lags           the lag, from leads or times of issue

The second step is the hard one. `pairings` tries a column as the outcome and finds its would-be forecasts, by
the tests in `correlations`. `outcomes` chooses among those pairings, and `forecasts` and `long_tables` sort
the chosen one's columns into models.
"""
