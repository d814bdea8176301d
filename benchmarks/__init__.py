"""Benchmarks against exact evidences. Run them from the root of a checkout."""
