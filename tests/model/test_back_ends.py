"""Densities that the interpreter does not run on its own: compiled ones, and an ODE solver's."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

import pymc_hybrid as pmh
from tests.model.fits import fit_of, problem_of, unfolded_problem

pytestmark = pytest.mark.slow

QUIET = {"random_seed": 0, "progressbar": False, "cores": 1, "compare_with": ()}


def by_quadrature(grid, log_joint):
    """The log evidence, and draws from the grid's cells."""
    rng, step = np.random.default_rng(0), grid[1] - grid[0]
    draws = rng.choice(grid, 1000, p=softmax(log_joint)) + step * rng.uniform(-0.5, 0.5, 1000)
    return logsumexp(log_joint) + np.log(step), draws


def test_jax_gives_the_evidence():
    pytest.importorskip("jax")
    y, grid = np.array([0.3, -1.2, 0.8]), np.linspace(0.05, 8, 4000)
    with pm.Model() as model:
        pm.Normal("y", 0, pm.HalfNormal("sigma"), observed=y)
    log_joint = stats.halfnorm.logpdf(grid) + stats.norm.logpdf(y[:, None], 0, grid).sum(axis=0)
    truth, draws = by_quadrature(grid, log_joint)
    evidence = pmh.compute_log_evidence(
        fit_of({"sigma": draws}), model=model, compile_kwargs={"mode": "JAX"}, **QUIET
    )
    assert evidence.reliable
    assert evidence.log_evidence == pytest.approx(truth, abs=0.005)


@pytest.mark.parametrize("mode", ["NUMBA", "JAX"])
def test_compiled_code_never_reads_past_the_end_of_an_array(mode):
    pytest.importorskip(mode.lower())
    with pm.Model() as model:
        pm.Normal("y", pt.arange(3.0)[pm.Poisson("k", 1)], observed=0.5)
    idata = fit_of({"k": np.arange(12) % 3})
    problem = unfolded_problem(idata, model, compile_kwargs={"mode": mode})
    values, _ = problem.density(np.array([[2.0], [3.0], [1e9]]), gradient=False)
    expected = stats.poisson(1).logpmf(2) + stats.norm.logpdf(0.5, 2)
    np.testing.assert_allclose(values, [expected, -np.inf, -np.inf])


def test_an_ode_model_gives_the_evidence():
    times, y = np.array([0.5, 1, 2]), np.array([0.71, 0.44, 0.25])
    decay = pm.ode.DifferentialEquation(lambda x, t, p: -p[0] * x[0], times, n_states=1, n_theta=1)
    with pm.Model() as model:
        path = decay(y0=[1.0], theta=[pm.LogNormal("rate")])
        pm.Normal("y", path[:, 0], 0.05, observed=y)
    grid = np.linspace(0.2, 2, 4000)
    fit = stats.norm.logpdf(y[:, None], np.exp(-np.outer(times, grid)), 0.05).sum(axis=0)
    truth, draws = by_quadrature(grid, stats.lognorm.logpdf(grid, 1) + fit)
    idata = fit_of({"rate": draws})
    assert unfolded_problem(idata, model).density.has_gradient
    evidence = pmh.compute_log_evidence(idata, model=model, max_evaluations=800, **QUIET)
    assert evidence.reliable
    assert evidence.log_evidence == pytest.approx(truth, abs=0.01)


@pytest.mark.slow
def test_the_density_is_the_one_that_was_sampled_where_back_ends_differ():
    with pm.Model() as model:
        pm.Potential("steps", -0.5 * (pm.Normal("x", shape=4) > 0).cumsum().sum())
    logp, points = model.compile_logp(), np.random.default_rng(0).normal(size=(100, 4))
    lp = np.array([logp({"x": point}) for point in points])
    problem = problem_of(fit_of({"x": points}, lp=lp), model)
    np.testing.assert_allclose(problem.density(points, gradient=False)[0], lp, atol=1e-6)
