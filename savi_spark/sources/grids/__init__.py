"""Gridded forecasts, from xarray, NetCDF, Zarr or GRIB, are turned into the rows of one flat table.

A table says on each row when and where it belongs. A grid says so in coordinates and attributes, and every
centre has habits of its own. So each file is first described alone, and the descriptions are then matched by
value, never by order. No values are read meanwhile, but for small samples. The result is a recipe that can be
sent to a Spark executor, and that makes rows a block at a time.

A NetCDF file takes these steps. `grid.Grid` runs them in order.

1. `opening` opens it lazily, as a `Part`.
2. `inputs` decides from the options which variables are the forecasts and the outcome.
3. `descriptions/` says of each variable in each file which times, leads, places and periods it has.
4. `matching/alignment` settles what each time stands for, and collects all the models' times, leads and cells
   into a `Domain`.
5. `layer` finds the domain in each file with `matching/placing`, which gives a `fields.Field`. It wraps that
   in the `computed_columns` that make totals and derived values, and in any interpolation.
6. `flat_spec` states the options of the flat table, with its lags. `summary` and `doubts` tell the user how
   the grid was understood, and what looks wrong.
7. When rows are asked for, `named_columns` finds the keys, weights and masks, and `blocks` reads every column
   for a few times at once and flattens them to Arrow.

These words keep one meaning throughout.

- The *start* is when a forecast was made, the *valid time* is what it is for, and the *lead* lies between.
- A *cell* is one combination of the other coordinates, such as a level, a latitude and a longitude. A *place*
  is its horizontal part. A *mesh* is a curvilinear grid.
- The *domain* is the array of all times, leads and cells. A *column* has a value for each point of it.
- A *layer* is one compared variable on its domain. There are several only with --variables.
- In code, `stored` is the description of one variable in one file, and `files` lists those of one variable.
"""

from savi_spark.support.moved import forwarding

__getattr__ = forwarding(__name__)
