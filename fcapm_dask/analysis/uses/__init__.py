"""What a fit is used for: predictions for a new day, and portfolios."""
