"""Ways to open a store that need both the engine and the results."""
