"""Fully invested portfolios of least variance, and the stocks that they may hold."""
