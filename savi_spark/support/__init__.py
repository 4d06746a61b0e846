"""What every layer needs, and that knows nothing of forecasts.

A run tells its user of trouble in two ways: it stops with one of `errors`, or goes on with one of `notices`.
`failures` turns a library's exception into the first kind. The rest is plumbing: paths and their secrets,
time zones, the arrays, compiling and threads of the kernels, and the old paths of modules that have moved.
"""
