"""The pool of two solved models alone, on normal kernels whose mass is known."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from pymc_hybrid.analysis.pooling import Pool
from pymc_hybrid.sampling.weighted import N_REPLICATES

SCALES = np.array([1.3, 2.0, 3.0])


def kernels(points, scales):
    return -0.5 * (points**2).sum(axis=1, keepdims=True) / scales**2


def log_mass(scale):
    return np.log(2 * np.pi * scale**2)


def anchor(scale, rng):
    """Its points are wider than its kernel, so that they have weights."""
    points = 1.2 * scale * rng.standard_normal((N_REPLICATES, 128, 2))
    log_proposal = stats.norm.logpdf(points, 0, 1.2 * scale).sum(axis=2)
    log_weight = -0.5 * (points**2).sum(axis=2) / scale**2 - log_proposal
    return SimpleNamespace(
        setting=scale, log_evidence=log_mass(scale), points=points, log_weight=log_weight
    )


def weighed(terms, is_sparing, rng):
    pool, rows = Pool([anchor(1.0, rng), anchor(4.0, rng)], terms, SCALES), np.arange(len(SCALES))
    return pool.weigh_sparingly(rows, np.arange(2), 256, rng) if is_sparing else pool.weigh(rows)


@pytest.mark.parametrize(("is_sparing", "noise"), [(False, 0), (True, 0), (True, 0.05)])
def test_the_errors_are_honest(is_sparing, noise):
    rng = np.random.default_rng(0)

    def terms(points, scales):
        return kernels(points, scales) + noise * rng.standard_normal((len(points), len(scales)))

    values, errors, _ = np.stack([weighed(terms, is_sparing, rng) for _ in range(40)], axis=1)
    assert np.median(errors) < 0.03
    assert 0.6 < np.sqrt(np.mean(((values - log_mass(SCALES)) / errors) ** 2)) < 1.25


@pytest.mark.parametrize("is_sparing", [False, True])
def test_a_model_whose_terms_fail_is_not_served_and_spoils_no_other(is_sparing):
    def terms(points, scales):
        return np.where((scales == 2) & (points[:, :1] > 3), np.nan, kernels(points, scales))

    found = weighed(terms, is_sparing, np.random.default_rng(0))
    assert np.isfinite(found.mcse).tolist() == [True, False, True]


def test_a_model_whose_weights_have_a_heavy_tail_is_not_served():
    def terms(points, scales):  # The last grows without bound, so it has no mass to find.
        return kernels(points, scales) * np.where(scales == 3, -1, 1)

    found = weighed(terms, False, np.random.default_rng(0))
    assert np.isfinite(found.mcse).tolist() == [True, True, False]
