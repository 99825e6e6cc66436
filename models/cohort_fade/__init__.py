"""The cohort-fade projection: ratios of weighted sums of deaths, with nothing to optimise."""
