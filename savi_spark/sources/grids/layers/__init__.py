"""A layer is made of one variable's forecasts and outcomes, and of the columns beside them."""
