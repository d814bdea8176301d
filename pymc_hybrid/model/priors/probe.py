"""Small graphs evaluated in plain Python, with nothing compiled and the model left as it was."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.evaluation.constants import shape_of
from pymc_hybrid.model.priors.laws import Law, read_law

# Settings of a variable's parents, of each of two kinds. A mass that varies with a continuous
# parent shows at the second; the rest are for discrete parents and for invalid settings.
_N_SETTINGS = 16

Setting = tuple[Array, ...]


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


def evaluate(*outputs: Variable) -> list[Array]:
    return interpret([], outputs)()


def fixed_shape(variable: Variable) -> tuple[int, ...]:
    shape = shape_of(variable)
    if shape is None:
        raise EvidenceError(
            f"The shape of '{variable.name}' depends on a random value, so there is no one space "
            "to integrate over. Give it a fixed shape."
        )
    return shape


def free_parents(model: pm.Model, graphs: Sequence[Variable]) -> list[Variable]:
    """The model's free variables on which ``graphs`` depend directly."""
    nearest = set(ancestors(graphs, blockers=model.basic_RVs))
    return [rv for rv in model.free_RVs if rv in nearest]


class Conditional:
    """A distribution and a chain of transforms, at several settings of their random parents.

    ``variable`` and all that the methods take and return are ordinary tensors, also for
    ``pymc.dims``.
    """

    def __init__(
        self, model: pm.Model, law: Law, steps: Sequence[Any], rng: np.random.Generator
    ) -> None:
        self.law, self.rng, self._model = law, rng, model
        self._dims = getattr(law.variable.type, "dims", None)
        self.shape = fixed_shape(law.variable)
        # A transform may close over variables that the distribution does not use.
        mapped = self.forward(steps, self.placeholder())
        self._parents = free_parents(model, [*law.variable.owner.inputs, mapped])
        self._inputs = [parent.type() for parent in self._parents]
        self._cut = dict(zip(self._parents, self._inputs, strict=True))
        self._cut |= {
            rv: rv.type.filter_variable(model.rvs_to_values[rv].astype(rv.dtype))
            for rv in set(ancestors([*law.variable.owner.inputs, mapped], model.basic_RVs))
            if rv in model.observed_RVs
        }
        self.variable = graph_replace(law.variable, self._cut, strict=False)
        if self._dims is not None:
            # A copy that keeps the inputs, since lowering rewrites in place.
            copy = clone_replace(self.variable.values)
            self.variable = rewrite_graph(copy, include=("lower_xtensor",))

    @property
    def parent_names(self) -> list[str]:
        return [parent.name for parent in self._parents]

    @cached_property
    def settings(self) -> list[Setting]:
        """Values of the parents: from their prior, and near the origin in case that is vague."""
        if not self._parents:
            return [()]
        model = self._model
        lineage = set(ancestors(self._parents))
        above = [rv for rv in model.free_RVs if rv in lineage]
        laws = {rv: read_law(rv, model.basic_RVs) for rv in above}
        undrawable = [rv for rv in above if not laws[rv].is_drawable]
        continuous = [rv for rv in above if rv in undrawable or not laws[rv].is_discrete]
        return [*self._draw_parents(undrawable), *self._draw_parents(continuous)]

    def placeholder(self, shape: tuple[int | None, ...] | None = None) -> Variable:
        return pt.tensor(dtype="float64", shape=self.shape if shape is None else shape)

    def forward(self, steps: Sequence[Any], value: Variable) -> Variable:
        for step in steps:
            value = self._apply(step.forward, value)
        return value

    def backward(self, steps: Sequence[Any], value: Variable) -> Variable:
        for step in reversed(steps):
            value = self._apply(step.backward, value)
        return value

    def log_jacobian(self, steps: Sequence[Any], value: Variable) -> Variable:
        total = pt.zeros(())
        for step in reversed(steps):
            total += self._apply(step.log_jac_det, value).sum()
            value = self._apply(step.backward, value)
        return total

    def function(
        self, inputs: Sequence[Variable], *outputs: Variable
    ) -> Callable[..., list[Array]]:
        """Return a function of ``inputs`` followed by a setting's values."""
        graphs = graph_replace(list(outputs), self._cut, strict=False)
        return interpret([*inputs, *self._inputs], graphs, int(self.rng.integers(2**31)))

    def _apply(self, method: Callable[..., Variable], value: Variable) -> Variable:
        inputs = self.law.variable.owner.inputs
        if self._dims is None:
            return method(value, *inputs)
        from pytensor.xtensor import as_xtensor

        dims = ("__probe__",) * (value.ndim - len(self._dims)) + self._dims
        return (
            method(as_xtensor(value, dims=dims), *inputs)
            .transpose(*dims, missing_dims="ignore")
            .values
        )

    def _draw_parents(self, bypassed: Sequence[Variable]) -> Iterator[Setting]:
        """Draw from the prior, with standard normal unconstrained values for ``bypassed``."""
        model = self._model
        values = [model.rvs_to_values[rv] for rv in bypassed]
        parents = replace_rvs_by_values(
            self._parents,
            rvs_to_values={rv: model.rvs_to_values[rv] for rv in (*bypassed, *model.observed_RVs)},
            rvs_to_transforms=model.rvs_to_transforms,
        )
        draw = interpret(values, parents, int(self.rng.integers(2**31)))
        shapes = [value_shape(model, rv) for rv in bypassed]
        for _ in range(_N_SETTINGS):
            with suppress(ValueError):  # A grandparent's value can be an invalid parameter.
                yield tuple(draw(*(self.rng.standard_normal(shape) for shape in shapes)))


def value_shape(model: pm.Model, rv: Variable) -> tuple[int, ...]:
    """The shape of a free variable in unconstrained space."""
    transform = model.rvs_to_transforms[rv]
    return fixed_shape(rv if transform is None else transform.forward(rv, *rv.owner.inputs))
