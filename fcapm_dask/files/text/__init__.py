"""Bytes to text, and delimited text to columns."""
