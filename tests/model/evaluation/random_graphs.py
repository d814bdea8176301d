"""Random PyTensor graphs over every kind of dtype, with random points for them."""

import numpy as np
import pytensor.tensor as pt

from pymc_hybrid.model.evaluation.graphs import Graph

DTYPES = ("bool", "int8", "uint8", "int16", "int64", "float32", "float64")
SHAPES = ((), (3,), (3,), (2, 3), (3, 3))


def positive_definite(x, y):
    return pt.outer(x.ravel()[:3], y.ravel()[:3]) / 7 + np.pi * np.eye(3)


def symmetric(x):
    x = pt.tanh(x + np.zeros(3))
    return positive_definite(x, x)


def columns(x):
    return (x + np.zeros(3)).T


def index(x):
    return (x.ravel()[0] > 1).astype("int8")


# Each takes three variables. One that does not suit their types or shapes raises, and is passed by.
SMOOTH = {
    "add": lambda x, y, z: x + y,
    # Of three terms, PyTensor's Python code adds two leading booleans as "or", and its C does not.
    "add_three": lambda x, y, z: pt.add(x * np.int8(1), y, z),
    "subtract": lambda x, y, z: x - y,
    "multiply": lambda x, y, z: x * y,
    "divide": lambda x, y, z: x / (abs(y) + 0.5),
    "negate": lambda x, y, z: -x,
    "square": lambda x, y, z: pt.sqr(x),
    "cube": lambda x, y, z: x**3,
    "exp": lambda x, y, z: pt.exp(pt.sin(x)),
    "log": lambda x, y, z: pt.log(pt.cos(x) + 2),
    "arctan": lambda x, y, z: pt.arctan(x),
    "sigmoid": lambda x, y, z: pt.sigmoid(x + 0.0),
    "softplus": lambda x, y, z: pt.softplus(x + 0.0),
    "gammaln": lambda x, y, z: pt.gammaln(pt.erf(x) + 3.5),
    "log1mexp": lambda x, y, z: pt.log1mexp(pt.sin(x) - 2),
    "switch": lambda x, y, z: pt.switch(z > 1, x, y),
    "fill": lambda x, y, z: pt.second(x, y),
    "sum": lambda x, y, z: x.sum(),
    "sum_last": lambda x, y, z: pt.atleast_1d(x).sum(axis=-1),
    "mean_first": lambda x, y, z: pt.atleast_1d(x).mean(axis=0),
    # A running sum is wider than its declared type, so the type is set here.
    "cumsum": lambda x, y, z: pt.atleast_1d(x).cumsum(axis=-1) + np.int64(0),
    "softmax": lambda x, y, z: pt.special.softmax(x * 1.0, axis=-1),
    "transpose": lambda x, y, z: x.T,
    "reverse": lambda x, y, z: x[::-1],
    "element": lambda x, y, z: x[..., 1],
    "gather": lambda x, y, z: x[..., [2, 0, 0]],
    "look_up": lambda x, y, z: x[index(y)],
    "set": lambda x, y, z: pt.set_subtensor(x[1:], y.ravel()[0]),
    "increment": lambda x, y, z: pt.inc_subtensor(x[[0, 1, 0]], y.ravel()[0]),
    "stack": lambda x, y, z: pt.stack([each.ravel()[0] for each in (x, y, z)]),
    "join": lambda x, y, z: pt.concatenate([x.ravel(), y.ravel()])[-3:] + np.zeros(3, "bool"),
    "broadcast": lambda x, y, z: pt.broadcast_to(x, (3, 3)),
    "diagonal": lambda x, y, z: pt.diagonal(pt.specify_shape(x, (3, 3))),
    "dot": lambda x, y, z: pt.dot(x, y),
    "cholesky": lambda x, y, z: pt.linalg.cholesky(symmetric(x)),
    "solve": lambda x, y, z: pt.linalg.solve(symmetric(x), columns(y)),
    "solve_triangular": lambda x, y, z: pt.linalg.solve_triangular(symmetric(x), columns(y)),
    "inverse": lambda x, y, z: pt.linalg.inv(symmetric(x)),
    "determinant": lambda x, y, z: pt.linalg.det(symmetric(x)),
}
ROUGH = {
    "power_of_two": lambda x, y, z: 2 ** abs(x % 13),
    "floor_divide": lambda x, y, z: x // 3,
    "modulo": lambda x, y, z: x % 4,
    "absolute": lambda x, y, z: abs(x),
    "sign": lambda x, y, z: pt.sign(x),
    "floor": lambda x, y, z: pt.floor(x),
    "round": lambda x, y, z: pt.round(x),
    "greater": lambda x, y, z: x > y,
    "equal": lambda x, y, z: pt.eq(x, y),
    "and": lambda x, y, z: x & y,
    "or": lambda x, y, z: x | y,
    "not": lambda x, y, z: ~x,
    "maximum": lambda x, y, z: pt.maximum(x, y),
    "clip": lambda x, y, z: pt.clip(x, y, z),
    "select": lambda x, y, z: pt.switch(z, x, y),
    "to_bool": lambda x, y, z: x.astype("bool"),
    "to_int": lambda x, y, z: pt.clip(x, -99.0, 99.0).astype("int16"),
    "count": lambda x, y, z: pt.atleast_1d(x > 0).cumsum(axis=-1).sum(),
    "product": lambda x, y, z: pt.atleast_1d(x).prod(axis=-1),
    "cumprod": lambda x, y, z: pt.atleast_1d(x).cumprod(axis=0) + np.int64(0),
    "max": lambda x, y, z: pt.atleast_1d(x).max(axis=-1),
    "min": lambda x, y, z: x.min(),
    "any": lambda x, y, z: pt.atleast_1d(x).any(axis=0),
    "all": lambda x, y, z: x.all(),
    "argmax": lambda x, y, z: pt.atleast_1d(x).argmax(axis=-1),
    "sort": lambda x, y, z: pt.sort(pt.atleast_1d(x)),
    "solve_symmetric": lambda x, y, z: pt.linalg.solve(
        positive_definite(pt.tanh(x + np.zeros(3)), pt.arange(3.0)), columns(y), assume_a="pos"
    ),
    "solve_factored": lambda x, y, z: pt.linalg.cho_solve((symmetric(x), True), columns(y)),
}


def random_values(rng, dtype, shape):
    """Quarters are exact in float32, so that comparisons do not turn on rounding."""
    if dtype == "bool":
        return np.asarray(rng.random(shape) < 0.6)
    values = np.asarray(rng.integers(0 if dtype == "uint8" else -12, 13, shape))
    return np.asarray(values / 4 if "float" in dtype else values, dtype)


def random_graph(rng, operations, n_points, dtypes=DTYPES, n_nodes=6):
    """A graph whose outputs are all its steps, and points for it."""

    def pick(options):
        return options[rng.integers(len(options))]

    kinds = [(pick(dtypes), pick(SHAPES)) for _ in range(5)]
    inputs = [pt.tensor(dtype=dtype, shape=shape) for dtype, shape in kinds[:3]]
    pool = [*inputs, *(pt.constant(random_values(rng, *kind)) for kind in kinds[3:])]
    while len(pool) < len(kinds) + n_nodes:
        try:
            result = operations[pick(list(operations))](pick(pool), pick(pool), pick(pool))
        except (
            TypeError,
            ValueError,
            IndexError,
            AssertionError,
            NotImplementedError,
            OverflowError,
        ):
            continue
        if result.type.shape in SHAPES:
            pool.append(result)
    points = [random_values(rng, dtype, (n_points, *shape)) for dtype, shape in kinds[:3]]
    return Graph(inputs, pool[len(kinds) :]), points
