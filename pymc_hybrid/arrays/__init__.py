"""Draws and densities given as plain arrays and functions."""

from pymc_hybrid.arrays.build import build_problem
from pymc_hybrid.arrays.screening import screened

__all__ = ["build_problem", "screened"]
