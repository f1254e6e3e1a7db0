"""Stored results, opened as labelled arrays."""
