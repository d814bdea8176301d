"""Draws and densities given as plain arrays and functions."""

from pymc_hybrid.arrays.build import build_problem

__all__ = ["build_problem"]
