"""A store's numbered states: what each holds, and which one counts."""
