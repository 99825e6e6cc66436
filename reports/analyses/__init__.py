"""The reports that set runs side by side: changes, sweeps and backtests."""
