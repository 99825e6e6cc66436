"""The stages as plain functions: they join a study and its data to the mathematics, and make tables."""
