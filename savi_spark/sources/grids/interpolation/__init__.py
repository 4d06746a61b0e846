"""Gridded forecasts are taken at the places of the outcomes."""
