"""Analyses that use whole runs: bridge, sweep, backtest and reproduction."""
