"""The space of submodels against brute force, and the search against the full list."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, logsumexp

from pymc_hybrid.analysis.model_search import find_rows, odds_of, search
from pymc_hybrid.analysis.model_space import ModelSpace


def space_of(factors, prior, matched):
    needs = {str(sorted(a)): [str(sorted(b)) for b in factors if b < a] for a in factors}
    return ModelSpace(needs, prior, matched=matched)


@given(
    st.lists(st.frozensets(st.integers(0, 3), min_size=1), min_size=1, max_size=7, unique=True),
    st.sampled_from([0.2, "beta-binomial"]),
    st.booleans(),
)
def test_the_prior_and_its_odds_are_those_of_brute_force(factors, prior, matched):
    subsets = (set(c) for k in range(8) for c in itertools.combinations(factors, k))
    models = [m for m in subsets if all(b in m for a in m for b in factors if b < a)]
    sizes = np.array(list(map(len, models)))
    mass = 0.25**sizes if prior == 0.2 else 1 / np.bincount(sizes)[sizes]
    space, is_in = (
        space_of(factors, prior, matched),
        np.array([[a in m for a in factors] for m in models]),
    )
    assert sorted(space.every_model().tolist()) == sorted(is_in.tolist())
    np.testing.assert_allclose(np.exp(space.log_prior(is_in)), mass / mass.sum())
    expected = []
    for term in factors:
        has = [m for m in models if term in m and not (matched and any(term < a for a in m))]
        lacks = [m - {term} for m in has] if matched else [m for m in models if term not in m]
        expected.append(
            np.log(np.divide(*(sum(mass[models.index(m)] for m in s) for s in (has, lacks))))
        )
    np.testing.assert_allclose(space.prior_log_odds(), expected, atol=1e-12)
    found = odds_of(space, is_in, np.log(mass))
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("n_pairs", "prior"), [(0, "beta-binomial"), (3, 0.5)])
def test_a_search_is_within_its_errors(n_pairs, prior):
    factors = [{k} for k in range(16 - n_pairs)] + [{0, k + 1} for k in range(n_pairs)]
    space, rng = space_of(factors, prior, n_pairs > 0), np.random.default_rng(0)
    x = rng.normal(size=(80, 16)) @ np.linalg.cholesky(0.8 ** abs(np.c_[:16] - np.r_[:16])).T
    y = rng.normal(x[:, ::3] @ [1.5, 0.5, -0.4, 0.3, 0.2, 0.4])

    def log_evidence(is_in):
        """Of a conjugate regression, up to a constant."""
        precision, pull = np.eye(16) + x.T @ x * is_in[:, None] * is_in[..., None], is_in * (y @ x)
        fitted = (np.linalg.solve(precision, pull[..., None])[..., 0] * pull).sum(axis=1)
        return -np.linalg.slogdet(precision)[1] / 2 - 40 * np.log(y @ y - fitted)

    known = np.empty((0, 16), dtype=bool)

    def compute(is_in):
        nonlocal known
        known = np.vstack([known, np.unique(is_in[find_rows(known, is_in) < 0], axis=0)])
        return known, log_evidence(known)

    found, every = search(space, compute, 0.005, lambda: False, rng), space.every_model()
    log_mass = np.concatenate([*map(log_evidence, np.array_split(every, 8))]) + space.log_prior(
        every
    )
    exact = odds_of(space, every, log_mass)
    assert len(known) < len(every) / 5
    assert (abs(found.log_odds - exact) < 4 * found.error).all()
    np.testing.assert_allclose(expit(found.log_odds), expit(exact), atol=0.02)
    assert abs(found.log_total - logsumexp(log_mass)) < 4 * found.total_error < 0.1
