"""The studies and benchmarks: python -m experiments NAME."""
