"""Random models whose evidence is known, fitted by real samplers."""
