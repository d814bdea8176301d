import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_hybrid as pmh
from tests.findings import codes, message
from tests.model.fits import fit_of, problem_of
from tests.truth import assert_right

Y = np.array([1.3, 0.9, 2.1])


def test_a_chain_where_there_is_no_mass_costs_neither_accuracy_nor_the_verdict():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("t"), observed=Y)
    draws, diverging = (
        np.random.default_rng(0).normal(Y.sum() / 4, 0.5, (4, 500)),
        np.zeros((4, 500)),
    )
    draws[1], diverging[1] = 30 + draws[1] / 100, 1
    idata = fit_of({"t": draws.ravel()}, chains=4, diverging=diverging.ravel() > 0)
    evidence = pmh.compute_log_evidence(idata, model=model, random_seed=0, progressbar=False)
    assert_right(evidence, stats.multivariate_normal.logpdf(Y, cov=np.eye(3) + 1))
    assert "chain 1 were left out" in message(evidence, "stuck-chains")
    assert not evidence.warnings_by_method["bridge"]
    assert idata.posterior.sizes["chain"] == 4


@pytest.mark.parametrize("narrow", [0, 1])
def test_a_low_chain_stays_if_its_width_makes_up_for_it(narrow):
    widths = np.array([1.0, 1e-12])
    with pm.Model() as model:
        pm.Mixture(
            "x", [0.5, 0.5], [pm.MvNormal.dist(np.zeros(5), s**2 * np.eye(5)) for s in widths]
        )
    noise = np.random.default_rng(0).normal(size=(2, 100, 5))
    draws = (noise * np.roll(widths, narrow)[:, None, None]).reshape(200, 5)
    problem = problem_of(fit_of({"x": draws}), model)
    assert len(problem.draws) == 2
    assert "stuck-chains" not in codes(problem)
