"""From a fit and its dynamics to rates, life tables and quantiles."""
