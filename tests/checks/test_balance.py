from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.cases import MANY_DRAWS
from pymc_hybrid.checks.balance import measure_imbalance
from pymc_hybrid.model.consistency import MAX_APPROXIMATE_IMBALANCE, MAX_IMBALANCE
from tests.estimator.runs import chained, normal_case

COVARIANCE = chained(5, 0.95)
NORMAL = normal_case(COVARIANCE)


def imbalance(case, draws, **options):
    return measure_imbalance(case.problem(draws), np.random.default_rng(0), **options)


@given(st.sampled_from(sorted(MANY_DRAWS)), st.integers(0, 1000), st.sampled_from([12, 200, 2000]))
def test_exact_draws_are_in_balance(name, seed, n_draws):
    case = MANY_DRAWS[name](0)
    assert imbalance(case, case.sample(np.random.default_rng(seed), n_draws)).size == 0


def test_walls_do_not_upset_the_balance():
    unit = normal_case(np.eye(3))
    case = replace(unit, log_density=lambda x: np.where(x[:, 0] > 0, unit.log_density(x), -np.inf))
    draws = unit.sample(np.random.default_rng(0), 4000)
    assert imbalance(case, draws[draws[:, 0] > 0]).size == 0


@pytest.mark.parametrize(("shift", "scale"), [(1, 1), (30, 1), (0, 0.5), (0, 0.01), (0, 2)])
def test_draws_of_another_posterior_are_not(shift, scale):
    draws = shift + scale * NORMAL.sample(np.random.default_rng(0), 4000)
    assert imbalance(NORMAL, draws).size > MAX_IMBALANCE


def test_mean_field_draws_are_not_too_narrow_but_those_of_more_data_are():
    draws = np.random.default_rng(0).normal(size=(4000, 5))
    draws /= np.sqrt(np.diag(np.linalg.inv(COVARIANCE)))
    assert imbalance(NORMAL, draws, only_too_narrow=True).size < 0.05
    assert imbalance(NORMAL, draws / 3, only_too_narrow=True).size > MAX_APPROXIMATE_IMBALANCE
