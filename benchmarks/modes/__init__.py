"""Posteriors with modes that a sampler misses. Run ``python -m benchmarks.modes --help``."""
