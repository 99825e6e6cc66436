"""What input data must look like: cells, the window that a study uses, and the checks on it."""
