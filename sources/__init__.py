"""Get bytes and make cells of them: readers, downloads and the synthetic data."""
