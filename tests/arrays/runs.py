"""Calls on plain arrays whose density integrates to one."""

import numpy as np

import pymc_hybrid as pmh
from tests.truth import assert_right

NORMALS = np.random.default_rng(0).normal(size=(1000, 2))


def standard_normal(x):
    return -(x**2 + np.log(2 * np.pi)).sum(axis=-1) / 2


def estimate(draws, log_density, **options):
    defaults = {"vectorized": True, "compare_with": (), "cores": 1, "progressbar": False}
    return pmh.estimate_log_evidence(draws, log_density, random_seed=0, **defaults | options)


def assert_zero(evidence):
    assert_right(evidence, 0.0)
    assert abs(evidence.log_evidence) < max(0.005, 4 * evidence.mcse)
