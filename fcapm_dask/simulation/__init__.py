"""A seeded market with sectors, firm characteristics and a known beta surface."""
