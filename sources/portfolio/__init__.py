"""Read a portfolio's files: tables, scales, curves, points and records."""
