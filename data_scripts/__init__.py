"""Build the real data sets of the tests and benchmarks from their public sources."""
