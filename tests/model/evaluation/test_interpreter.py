"""The interpreter against PyTensor's own evaluation."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytensor.compile.mode import Mode
from scipy import special, stats

from pymc_hybrid.model.density import build_density
from pymc_hybrid.model.evaluation import Program, kernels
from pymc_hybrid.model.evaluation.graphs import Graph, gradients, opened
from pymc_hybrid.model.evaluation.interpreter import Interpreter
from pymc_hybrid.model.model_graphs import ModelGraphs
from tests.model.evaluation.random_graphs import ROUGH, SMOOTH, random_graph, random_values

PLAIN = Mode(linker="py", optimizer=None)
SEEDS, BATCHES = st.integers(0, 2**32), st.sampled_from([1, 2, 3, 7])


def assert_as_in_pytensor(graph, points, mode=PLAIN, tolerance=2e-3):
    """PyTensor rounds to float32 where the interpreter does not, hence the default tolerance."""
    graph = opened(graph)
    function = pytensor.function(graph.inputs, graph.outputs, mode=mode, on_unused_input="ignore")
    with np.errstate(all="ignore"):
        by_point = [function(*(array[i, ...] for array in points)) for i in range(len(points[0]))]
    columns = zip(*by_point, strict=True)
    for found, expected in zip(Interpreter(graph)(points), columns, strict=True):
        np.testing.assert_allclose(
            found.astype(float), np.array(expected, float), tolerance, tolerance, strict=True
        )


@settings(max_examples=60)
@given(SEEDS, BATCHES)
def test_random_graphs_of_every_dtype(seed, n_points):
    assert_as_in_pytensor(*random_graph(np.random.default_rng(seed), SMOOTH | ROUGH, n_points))


@pytest.mark.slow
@pytest.mark.parametrize("name", SMOOTH | ROUGH)
def test_each_operation_on_many_dtypes_and_shapes(name):
    rng, operations = np.random.default_rng(0), {name: (SMOOTH | ROUGH)[name], "keep": pt.switch}
    for n_points in [1, 2, 3] * 4:
        assert_as_in_pytensor(*random_graph(rng, operations, n_points, n_nodes=4))


@given(SEEDS, BATCHES)
def test_gradients_of_random_graphs(seed, n_points):
    graph, points = random_graph(np.random.default_rng(seed), SMOOTH, n_points, ["float64"], 4)
    total = sum(pt.sin(output).sum() for output in graph.outputs)
    slopes = gradients(total, graph.inputs)
    assert_as_in_pytensor(Graph(graph.inputs, [total, *slopes]), points, tolerance=1e-7)


@pytest.mark.slow
def test_integer_arithmetic_is_that_of_compiled_code():
    rng, k, flag = np.random.default_rng(0), pt.lvector(), pt.vector(dtype="bool")
    outputs = [2**k, k // -3, k % -4, flag + flag, flag * 200 + k, pt.log(abs(k) + flag)]
    points = [random_values(rng, dtype, (3, 5)) for dtype in ("int64", "bool")]
    assert_as_in_pytensor(Graph([k, flag], outputs), points, mode=None, tolerance=1e-9)


def interpreted_density(model, points):
    density = build_density(ModelGraphs(model, {}), np.array(points, dtype=float))
    assert not density.value.plan.compiled
    return density


def test_a_running_sum_of_booleans_counts():
    with pm.Model() as model:
        pm.Potential("steps", -0.5 * pt.cumsum(pm.Normal("x", shape=4) > 0).sum())
    points = np.array([[1.0, 1, -1, 1], [-1, -1, -1, -1]])
    values = interpreted_density(model, points)(points, gradient=False)[0]
    np.testing.assert_allclose(values - stats.norm.logpdf(points).sum(axis=1), [-4, 0], atol=1e-7)


def test_a_power_of_a_small_integer_does_not_overflow_in_a_batch_of_one():
    with pm.Model() as model:
        pm.Normal("y", 2 ** pm.DiscreteUniform("k", 0, 12), 1000, observed=0.0)
    points = np.arange(13.0)[:, None]
    density = interpreted_density(model, points)
    values = [density(point[None], gradient=False)[0][0] for point in points]
    np.testing.assert_allclose(values, stats.norm.logpdf(2 ** points[:, 0], 0, 1000) - np.log(13))


TIMES = np.linspace(0, 3, 6)


@pytest.mark.parametrize(
    "mean",
    [
        lambda a: pt.switch(a < TIMES, (TIMES - a) ** 1.5, 0),
        lambda a: pt.switch(a >= TIMES, 1, pt.log(pt.sqrt(TIMES - a)) / pt.sqrt(TIMES - a)),
        lambda a: pt.switch(a < TIMES[::-1], pt.sqrt(TIMES - a)[::-1], a),
    ],
)
def test_the_branch_not_taken_does_not_spoil_the_gradient(mean):
    with pm.Model() as model:
        pm.Normal("y", mean(pm.Normal("a")), observed=TIMES)
    points = np.array([[-1.0], [1.0], [2.0]])
    density = interpreted_density(model, points)
    above, below = (density(points + step, gradient=False)[0] for step in (1e-6, -1e-6))
    np.testing.assert_allclose(
        density(points, gradient=True)[1][:, 0], (above - below) / 2e-6, 1e-5
    )


@pytest.mark.parametrize("wrong_row", range(4))
def test_a_kernel_that_errs_at_any_probed_draw_is_not_used(monkeypatch, wrong_row):
    x, points = pt.dvector(), np.arange(8.0).reshape(4, 2)

    def plan():
        return Program(Graph([x], [x.cumsum()])).plan([points], n_points=10)

    assert not plan().compiled
    erring = lambda node, varies: lambda a: a.cumsum(axis=1) + (a == points[wrong_row])  # noqa: E731
    monkeypatch.setitem(kernels._RULES, "CumOp", erring)
    assert plan().compiled


def test_a_logistic_likelihood_takes_one_exponential_for_each_row():
    y = np.array([1, 0, 0, 1, 1, 0])
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Flat("slope") * TIMES, observed=y)
    points = np.array([[0.7], [-900.0], [np.nan]])
    density = interpreted_density(model, points[:2])
    ops = [node.op for node in density.value.program.graph.nodes]
    assert (ops.count(pt.softplus), ops.count(pt.sigmoid)) == (1, 0)
    values, slopes = density(points, gradient=True)
    expected = special.log_expit((2 * y - 1) * points[:2] * TIMES).sum(axis=1)
    np.testing.assert_allclose(values, [*expected, -np.inf])
    np.testing.assert_allclose(slopes[:2, 0], (y - special.expit(points[:2] * TIMES)) @ TIMES)


def test_a_high_power_is_not_compiled():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x") ** 5, observed=0.0)
    values, _ = interpreted_density(model, [[1], [2]])(np.array([[-2.0]]), gradient=False)
    np.testing.assert_allclose(values, stats.norm.logpdf([2, 32]).sum())
