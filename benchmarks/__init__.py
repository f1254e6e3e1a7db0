"""Every figure that the manual quotes: python -m benchmarks --help."""
