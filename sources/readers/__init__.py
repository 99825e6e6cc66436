"""Turn files, as users have them, into one table of cells."""
