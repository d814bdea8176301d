import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import special, stats

from pymc_hybrid import EvidenceError
from pymc_hybrid.model import density as density_module
from pymc_hybrid.model.evaluation import Plan
from pymc_hybrid.model.model_graphs import ModelGraphs
from tests.findings import message, warning_codes
from tests.model.fits import PYTHON, fit_of, scattered_fit, unfolded_problem
from tests.model.zoo import ZOO

SPREAD = np.linspace(0.1, 0.9, 12)


def values_at(problem, points, gradient=False):
    return problem.density(np.array(points, dtype=float), gradient=gradient)[0]


def assert_gradient_matches_differences(problem, point):
    continuous = ~problem.discrete
    steps = 1e-6 * np.eye(len(point))[continuous]
    differences = (values_at(problem, point + steps) - values_at(problem, point - steps)) / 2e-6
    (gradient,) = problem.density(point[None], gradient=True)[1]
    np.testing.assert_allclose(gradient[continuous], differences, rtol=1e-5, atol=1e-5)
    assert not gradient[problem.discrete].any()


QUICK = ("regression", "discrete_indices", "nested")


@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in ZOO]
)
def test_points_and_density_are_those_of_pymc(name):
    model = ZOO[name]()
    points, lp, idata = scattered_fit(model)
    problem = unfolded_problem(idata, model)
    draws = problem.draws.reshape(points.shape)

    np.testing.assert_allclose(np.where(problem.discrete, draws.round(), draws), points, atol=1e-8)
    np.testing.assert_allclose(values_at(problem, draws), lp, rtol=1e-7)
    np.testing.assert_allclose(values_at(problem, draws, gradient=True), lp, rtol=1e-7)
    assert_gradient_matches_differences(problem, draws[3])
    # A rule that disagreed with PyTensor would show only as a silent fall back to the compiler.
    assert not problem.density.value.plan.compiled
    assert not problem.density.with_gradient.plan.compiled
    copy = pickle.loads(cloudpickle.dumps(problem.density))
    assert np.array_equal(copy(draws, gradient=True)[1], problem.density(draws, gradient=True)[1])


def test_far_tails_keep_their_mass():
    with pm.Model() as model:
        pm.Beta("p", 0.05, 0.05)
        pm.Bernoulli("y", logit_p=pm.Flat("x"), observed=[0, 1])
    problem = unfolded_problem(fit_of({"p": SPREAD, "x": SPREAD}), model)
    points = np.array([[-100, -100], [100, 100], [40, 40], [700, 700]], dtype=float)
    values, gradients = problem.density(points, gradient=True)
    np.testing.assert_allclose(values + 1.05 * np.abs(points[:, 0]), -special.betaln(0.05, 0.05))
    np.testing.assert_allclose(gradients, -np.sign(points) * [0.05, 1])


def test_compile_kwargs_are_honoured():
    model = ZOO["regression"]()
    points, lp, idata = scattered_fit(model)
    problem = unfolded_problem(idata, model, compile_kwargs={"mode": PYTHON})
    assert problem.density.value.plan.compiled
    np.testing.assert_allclose(values_at(problem, points), lp)
    assert_gradient_matches_differences(problem, points[0])
    with pytest.raises(EvidenceError, match="compile_kwargs"):
        unfolded_problem(idata, model, compile_kwargs={"mode": "no such mode"})


def test_the_plan_follows_the_work_asked_for():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), observed=np.linspace(0, 1, 50_000))
    program = ModelGraphs(model, {}).log_density
    assert program.plan([SPREAD[:2]], n_points=100) == Plan(compiled=False, chunk_size=1)
    assert program.plan([SPREAD[:2]], n_points=10**7).compiled


@pytest.mark.parametrize("check_bounds", [True, False])
@pytest.mark.parametrize("gradient", [False, True])
def test_an_invalid_point_spoils_only_itself(check_bounds, gradient):
    with pm.Model(check_bounds=check_bounds) as model:
        scale, rho = pm.Normal("scale"), pm.Normal("rho")
        pm.Normal("y", 0, scale, observed=[0.3, 0.4])
        pm.MvNormal("z", np.zeros(2), pt.stacklists([[1, rho], [rho, 1]]), observed=[0.1, 0.2])
    problem = unfolded_problem(fit_of({"scale": SPREAD, "rho": SPREAD}), model)
    values = values_at(problem, [[-1, 0], [1, 0.5], [1, 2], [np.nan, 0], [2, 0]], gradient)
    assert np.array_equal(np.isneginf(values), [True, False, True, True, False])
    np.testing.assert_allclose(values[[1, 4]], values_at(problem, [[1, 0.5], [2, 0]]))


def test_an_index_out_of_range_has_no_density():
    table = np.array([0.0, 1.0, 2.0])
    with pm.Model() as model:
        k = pm.Poisson("k", 1, shape=1)
        pm.Normal("y", pt.as_tensor(table)[k] + pt.as_tensor(table)[k[0]], observed=[0.5])
    idata = fit_of({"k": np.arange(12)[:, None] % 3})
    problem = unfolded_problem(idata, model)
    values = values_at(problem, [[2.2], [3], [-1], [1e9], [-1e9], [1e30], [0.4]])
    expected = stats.poisson(1).logpmf([2, 0]) + stats.norm.logpdf(0.5, [4, 0])
    np.testing.assert_allclose(values, [expected[0], *[-np.inf] * 5, expected[1]])
    assert not problem.density.has_gradient


def test_shapes_may_change_from_point_to_point():
    with pm.Model() as model:
        k, x = pm.DiscreteUniform("k", 1, 3), pm.Normal("x", shape=3)
        pm.Potential("mean_of_first_k", x[:k].mean())
    problem = unfolded_problem(
        fit_of({"k": np.ones(12, int), "x": np.outer(SPREAD, [1, 2, 3])}), model
    )
    values = values_at(problem, [[k, 1, 2, 6] for k in (1, 2, 3)])
    np.testing.assert_allclose(values - values[0], [0, 0.5, 2], atol=1e-12)


def black_box_model():
    @wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])
    def likelihood(x):
        if x > 5:
            raise ValueError("the solver gave up")
        return np.asarray(-2 * (x - 1) ** 2)

    with pm.Model() as model:
        pm.Potential("likelihood", likelihood(pm.Normal("x")))
    return model


def test_a_black_box_has_no_gradient_and_its_errors_reach_the_user():
    problem = unfolded_problem(fit_of({"x": SPREAD}), black_box_model())
    assert not problem.density.has_gradient
    expected = stats.norm.logpdf(SPREAD) - 2 * (SPREAD - 1) ** 2
    np.testing.assert_allclose(values_at(problem, SPREAD[:, None]), expected)
    with pytest.raises(ValueError, match="the solver gave up"):
        values_at(problem, [[0], [6]])


def in_closure(given):
    def define(mu, batch):
        functions = {
            "logp": lambda y, mu: -((y - mu - batch.mean()) ** 2),
            "dist": lambda mu, size: pm.Normal.dist(mu + batch.mean(), size=size),
        }
        pm.CustomDist("y", mu, observed=0.0, **{given: functions[given]})

    return define


@pytest.mark.parametrize(
    "define",
    [
        lambda mu, batch: pm.Normal("y", mu, observed=batch),
        lambda mu, batch: pm.Potential("y", mu * batch.sum()),
        in_closure("logp"),
        in_closure("dist"),
    ],
)
def test_a_minibatch_is_refused_by_name_wherever_it_is(define):
    with pm.Model() as model:
        define(pm.Normal("mu"), pm.Minibatch(SPREAD, batch_size=2))
    with pytest.raises(EvidenceError, match=r"'y'.*Minibatch"):
        unfolded_problem(fit_of({"mu": SPREAD}), model)


def test_threads_may_share_a_density():
    problem = unfolded_problem(fit_of({"x": SPREAD}), black_box_model())
    batches = np.random.default_rng(0).normal(size=(8, 300, 1))
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda batch: values_at(problem, batch), batches))
    assert np.array_equal(found, [values_at(problem, batch) for batch in batches])


def test_a_worker_prepares_a_density_once_and_keeps_only_a_few():
    model = black_box_model()
    pickles = [
        cloudpickle.dumps(unfolded_problem(fit_of({"x": SPREAD}), model).density)
        for _ in range(density_module.KEPT_BY_WORKER + 1)
    ]
    first = pickle.loads(pickles[0])
    assert pickle.loads(pickles[0]) is first
    for other in pickles[1:]:
        pickle.loads(other)
    assert pickle.loads(pickles[0]) is not first


def test_the_likelihood_leaves_out_priors_and_jacobians():
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma")
        pm.Normal("y", 0, sigma, observed=0.7)
        pm.Potential("extra", -sigma)
    problem = unfolded_problem(fit_of({"sigma": SPREAD}), model)
    found = problem.log_likelihood(np.log(SPREAD)[:, None])
    np.testing.assert_allclose(found, stats.norm.logpdf(0.7, 0, SPREAD) - SPREAD)


def test_programs_are_kept_until_anything_changes():
    outside = {"shift": 0.0}
    with pm.Model() as model:
        mu = pm.Normal("mu")
        data = pm.Data("data", np.zeros(2))
        pm.CustomDist("y", mu, logp=lambda y, mu: -abs(y - mu - outside["shift"]), observed=data)
    idata = fit_of({"mu": SPREAD})
    first = unfolded_problem(idata, model)
    assert unfolded_problem(idata, model).density.value.program is first.density.value.program

    def drop():
        return (values_at(first, [[0]]) - values_at(unfolded_problem(idata, model), [[0]]))[0]

    pm.set_data({"data": np.ones(2)}, model=model)
    assert drop() == pytest.approx(2)
    outside["shift"] = -1.0
    assert drop() == pytest.approx(4)
    with model:
        pm.Potential("penalty", mu - 1)
    assert drop() == pytest.approx(5)


def test_the_cache_does_not_keep_a_model_alive():
    model = ZOO["regression"]()
    problem = unfolded_problem(scattered_fit(model)[2], model)
    reference, log_likelihood, draws = weakref.ref(model), problem.log_likelihood, problem.draws[0]
    del model, problem
    gc.collect()
    assert reference() is None
    assert np.isfinite(log_likelihood(draws)).all()


def float32_problem(observed):
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as model:
        pm.Normal("y", 0, pm.HalfNormal("sigma"), observed=observed.astype("float32"))
    return unfolded_problem(fit_of({"sigma": (1 + SPREAD).astype("float32")}), model)


def test_float32_is_accurate_or_flagged():
    observed = np.random.default_rng(0).normal(size=1000)
    problem = float32_problem(observed)
    expected = stats.norm.logpdf(observed).sum() + stats.halfnorm.logpdf(1)
    assert values_at(problem, [[0]])[0] == pytest.approx(expected, abs=1e-3)
    assert not warning_codes(problem)
    warning = message(float32_problem(100 * observed), "single-precision")
    assert "float32" in warning
