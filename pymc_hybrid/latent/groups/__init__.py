"""Latent variables that fall into independent groups, or form a discrete chain."""
