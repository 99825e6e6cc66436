"""The stages of a portfolio: its files, its experience, its basis and its liabilities."""
