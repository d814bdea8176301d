"""Models that NUTS can sample, but whose evidence is hard to compute."""
