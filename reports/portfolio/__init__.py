"""A portfolio's sections of a report."""
