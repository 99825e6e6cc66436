"""One fitter for every declared model."""
