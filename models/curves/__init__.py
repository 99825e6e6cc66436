"""Parametric mortality laws."""
