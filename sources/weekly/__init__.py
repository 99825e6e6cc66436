"""Readers of weekly deaths."""
