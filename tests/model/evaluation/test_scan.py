import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.scan.utils import until
from scipy import stats

from pymc_hybrid.model.density import build_density
from pymc_hybrid.model.evaluation import Function, Program
from pymc_hybrid.model.evaluation.graphs import Graph, gradients
from pymc_hybrid.model.evaluation.pointwise import evaluate_plainly
from pymc_hybrid.model.model_graphs import ModelGraphs

DATA = pt.as_tensor(np.array([0.3, -1.2, 0.8, 0.1, 2.0]))
CHOICES = pt.as_tensor(np.array([0, 2, 2, 1, 0]))


def scan(step, **options):
    outputs = pytensor.scan(step, return_updates=False, **options)
    return sum(pt.sin(each).sum() for each in (outputs if isinstance(outputs, list) else [outputs]))


# Each takes a scalar and a vector of three.
SCANS = {
    "recurrence": lambda a, v: scan(lambda x: x * pt.tanh(a), outputs_info=v, n_steps=4),
    "two_lags": lambda a, v: scan(
        lambda y, far, near: a * near - far / 2 + y,
        sequences=DATA,
        outputs_info={"initial": v, "taps": [-3, -1]},
    ),
    "map_backwards": lambda a, v: scan(
        lambda x: (x * a, a, DATA[0]), sequences=v, go_backwards=True
    ),
    "lagged_sequence": lambda a, v: scan(
        lambda past, now, total: total * past + now,
        sequences={"input": DATA * a, "taps": [-1, 0]},
        outputs_info=pt.zeros((), "float64"),
    ),
    "indexed_state": lambda a, v: scan(
        lambda k, y, q: (pt.set_subtensor(q[k], q[k] + a * y), q[k]),
        sequences=[CHOICES, DATA],
        outputs_info=[v, None],
    ),
    "data_alone": lambda a, v: a * scan(pt.add, sequences=DATA, outputs_info=DATA[0]),
    "nested": lambda a, v: scan(
        lambda x: scan(lambda y: y * x, outputs_info=a, n_steps=2), sequences=v
    ),
}
ARGUMENTS = [pt.dscalar("a"), pt.tensor("v", dtype="float64", shape=(3,))]
POINTS = [np.array([0.4, -0.7, 1.1]), np.random.default_rng(0).normal(size=(3, 3))]


def interpret(outputs, points, shapes):
    program = Program(Graph(ARGUMENTS, outputs))
    plan = program.plan(points, n_points=100, verify=False)
    assert not plan.compiled
    return Function(program, shapes, plan)(*points)


@pytest.mark.parametrize(
    "name",
    [name if name == "two_lags" else pytest.param(name, marks=pytest.mark.slow) for name in SCANS],
)
def test_a_scan_and_its_gradient_run_on_a_batch(name):
    total = SCANS[name](*ARGUMENTS)
    outputs = [total, *gradients(total, ARGUMENTS)]
    value, by_a, by_v = interpret(outputs, POINTS, [(), (), (3,)])
    np.testing.assert_allclose(value, evaluate_plainly(Graph(ARGUMENTS, [total]), POINTS)[0])

    direction = np.array([1.0, -2, 0.5])
    steps = np.repeat([1e-6, -1e-6], 3)
    moved = [np.tile(POINTS[0], 2) + steps, np.tile(POINTS[1], (2, 1)) + np.outer(steps, direction)]
    above, below = interpret([total], moved, [()])[0].reshape(2, 3)
    np.testing.assert_allclose(by_a + by_v @ direction, (above - below) / 2e-6, atol=1e-6)


def test_a_scan_that_stops_on_a_condition_is_compiled():
    a, _ = ARGUMENTS
    total = scan(lambda x: (2 * x, until(abs(x) > 3)), outputs_info=a, n_steps=9)
    assert Program(Graph(ARGUMENTS, [total])).plan(POINTS, n_points=100).compiled


def test_an_invalid_parameter_inside_a_scan_spoils_only_its_point():
    with pm.Model() as model:
        scale = pm.Normal("scale")
        terms = pytensor.scan(
            lambda y, s: pm.logp(pm.Normal.dist(0, s), y),
            sequences=DATA,
            non_sequences=scale,
            return_updates=False,
        )
        pm.Potential("likelihood", terms.sum())
    density = build_density(ModelGraphs(model, {}), np.array([[1.0], [2.0]]))
    assert not density.value.plan.compiled
    expected = stats.norm.logpdf(2) + stats.norm.logpdf(DATA.data, 0, 2).sum()
    values = density(np.array([[2.0], [-1.0]]), gradient=False)[0]
    np.testing.assert_allclose(values, [expected, -np.inf])
