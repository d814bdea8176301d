"""Markov kernels, rejuvenation, annealing, quasi-Monte Carlo and the bridge."""
