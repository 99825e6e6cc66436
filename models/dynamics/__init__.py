"""Time-series processes for the indexes of a fit."""
