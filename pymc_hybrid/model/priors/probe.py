"""Small graphs evaluated in plain Python, with nothing compiled and the model left as it was."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph import Variable
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.evaluation import CHUNK_ELEMENTS, Function, Plan, fixed_shape
from pymc_hybrid.model.evaluation.graphs import as_tensor, stabilise

# A fraction of a second's work.
_MAX_SINGLE_DRAWS = 2000


@contextmanager
def python_only() -> Iterator[None]:
    """Keep PyTensor from compiling, inner graphs included. Probes overflow on purpose."""
    with (
        pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""),
        np.errstate(all="ignore"),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")
        yield


def interpret(
    inputs: Sequence[Variable], outputs: Sequence[Variable], seed: int = 0
) -> Callable[..., list[Array]]:
    """Return a Python function of the graph. It draws from generators of its own."""
    fresh = {
        source: type(source)(source.type, value=np.random.default_rng(seed), strict=False)
        for source in graph_inputs(outputs)
        if isinstance(source.type, RandomType)
    }
    # An empty model, because the one in context may have switched parameter checks off.
    with pm.Model(model=None):
        function: Callable[..., list[Array]] = pm.compile(
            list(inputs),
            graph_replace(list(outputs), fresh),
            random_seed=seed,
            mode="FAST_COMPILE",
            on_unused_input="ignore",
            allow_input_downcast=True,
        )
    return function


def batched(
    shapes: Mapping[Variable, tuple[int, ...]],
    outputs: Sequence[Variable],
    *,
    own_code: bool = False,
    rewrite: Callable[[list[Variable]], list[Variable]] = list,
) -> Function:
    """A function that is stabilised, since its points may stray far.

    The user's ``own_code`` takes a Python call for each point, so suits only a few.
    """
    function = Function.of(shapes, outputs, lambda plain: stabilise(rewrite(plain)))
    if function.program.has_black_box and not own_code:
        raise NotImplementedError("it calls code of your own")
    largest = max(1, *map(math.prod, [*shapes.values(), *function.shapes]))
    plan = Plan(compiled=False, chunk_size=1 + CHUNK_ELEMENTS // largest)
    return replace(function, plan=None if own_code else plan, n_points=1)


def sampler(
    inputs: Sequence[Variable], variables: Sequence[Variable], n_draws: int, seed: int
) -> Callable[..., list[Array]]:
    """Return a function of ``inputs`` that draws (n, *shape) values of random variables jointly.

    n is ``n_draws``, or fewer where the draws have to be made one by one.
    """
    roots = [rv for rv in variables if set(ancestors(rv.owner.inputs)).isdisjoint(variables)]
    # Only a plain random variable takes a batch of parents. A CustomDist may ignore its `size`.
    if all(rv in roots or isinstance(rv.owner.op, RandomVariable) for rv in variables):
        with suppress(NotImplementedError, TypeError, ValueError):
            many = {rv: change_dist_size(rv, (n_draws,), expand=True) for rv in roots}
            if all(fixed_shape(many[rv]) == (n_draws, *fixed_shape(rv)) for rv in roots):
                return interpret(inputs, vectorize_graph(variables, many), seed)
    once = interpret(inputs, [as_tensor(rv) for rv in variables], seed)

    def one_by_one(*given: Array) -> list[Array]:
        rows = [once(*given) for _ in range(min(n_draws, _MAX_SINGLE_DRAWS))]
        return [np.array(column) for column in zip(*rows, strict=True)]

    return one_by_one
