"""Invertible maps that carry the posterior in one leaf towards a standard normal."""
