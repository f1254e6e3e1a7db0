"""What is wrong or missing in a store or a fit, and what to do about it."""
