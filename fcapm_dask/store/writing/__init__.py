"""Changing a store: locks, new groups, the commit, and clearing up."""
