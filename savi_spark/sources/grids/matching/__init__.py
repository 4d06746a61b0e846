"""The descriptions of forecasts and outcomes are matched by value: in time, in period and in place.

`alignment` is the place to start, since it calls the first five of these in order.

1. `start_or_valid` decides whether each file's time is the start or the valid time.
2. `totals` decides whether totals over one length of time must be made, and from which leads or times.
   `totals_notices` says so, or warns that periods differ.
3. `stamps` moves the times of values that cover a period, so that equal periods have equal times.
4. `schedule` collects all the times and leads, and gives the lags that follow from them.
5. `cells` collects all the levels and places.
6. `placing` finds those times, leads and cells in each file, as indices.
7. `interpolation` takes a field at other places, if --interpolate asks for it.
"""
