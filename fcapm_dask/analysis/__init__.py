"""Turns a cube and its results into tables of numbers."""
