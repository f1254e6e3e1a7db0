"""The report's page: its text, its first screen's sketches, and the data behind its scripts."""
