"""Prefect flows and the server they report to. Wiring only."""
