"""The default method: a tree of straightened quadratics, and a Monte Carlo estimate of the rest."""
