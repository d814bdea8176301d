"""A distribution given its random parents, and the values of those parents at which to try it."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.rewriting.utils import rewrite_graph

from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.draws import N_PROBES
from pymc_hybrid.model.evaluation import fixed_shape
from pymc_hybrid.model.graph_tools import Kind, free_parents, kind_of, observed_data
from pymc_hybrid.model.layout import Block
from pymc_hybrid.model.priors.context import Context
from pymc_hybrid.model.priors.distributions import Distribution
from pymc_hybrid.model.priors.joint_prior import JointPrior
from pymc_hybrid.model.priors.probe import batched, interpret, sampler

# A discrete parent is tried at up to this many values, and this far beyond those that were drawn.
_N_LEVELS = 32

ParentValues = tuple[Array, ...]
# Takes (n, ...) points and one value of each parent.
Batched = Callable[[Array, ParentValues], Array]


class ConditionalPrior:
    """A distribution and a chain of transforms, at several values of their random parents.

    ``variable`` and all that the methods take and return are ordinary tensors, also for
    ``pymc.dims``.
    """

    def __init__(
        self, context: Context, distribution: Distribution, steps: Sequence[Any] = ()
    ) -> None:
        self.distribution, self.rng, self._context = distribution, context.rng, context
        self._dims = getattr(distribution.variable.type, "dims", None)
        self.shape = fixed_shape(distribution.variable)
        self.size = math.prod(self.shape)
        # A transform may close over variables that the distribution does not use.
        graphs = [*distribution.variable.owner.inputs, self._forward(steps, _point(self.shape))]
        self._parents = free_parents(context.model, graphs)
        self._inputs = [parent.type() for parent in self._parents]
        self._cut = dict(zip(self._parents, self._inputs, strict=True))
        self._cut |= observed_data(context.model, graphs)
        self.variable = graph_replace(distribution.variable, self._cut, strict=False)
        if self._dims is not None:
            # A copy that keeps the inputs, since lowering rewrites in place.
            copy = clone_replace(self.variable.values)
            self.variable = rewrite_graph(copy, include=("lower_xtensor",))
        self._samplers: dict[int, Callable[..., list[Array]]] = {}

    @property
    def parent_names(self) -> list[str]:
        return [parent.name for parent in self._parents]

    @cached_property
    def likely_values(self) -> list[ParentValues]:
        """Values of the parents from the posterior, and then every level of the discrete ones.

        Without a posterior, values near the origin of unconstrained space stand in for it.
        """
        if not self._parents:
            return [()]
        likely = self._from_posterior() or self._near_origin
        return _distinct([*likely, *self._discrete_levels(likely)])

    @cached_property
    def parent_values(self) -> list[ParentValues]:
        """The likely values, those near the origin, and draws from the prior."""
        if not self._parents:
            return [()]
        from_prior = self._draw_parents(lambda distribution: False)
        return _distinct([*self.likely_values, *self._near_origin, *from_prior])

    def draw(self, n_draws: int, given: ParentValues) -> Array:
        """Up to ``n_draws`` draws, and none if the parents give an invalid parameter."""
        if n_draws not in self._samplers:
            seed = int(self.rng.integers(2**31))
            self._samplers[n_draws] = sampler(self._inputs, [self.variable], n_draws, seed)
        try:
            return self._samplers[n_draws](*given)[0]
        except ValueError:
            return np.empty((0, *self.shape))

    def of_parents(self, graph: Variable) -> Callable[[ParentValues], Array]:
        """An expression of the distribution's parameters, as a function."""
        function = interpret(self._inputs, [graph_replace(graph, self._cut, strict=False)])
        return lambda given: function(*given)[0]

    def function(
        self,
        expression: Callable[[Variable], Variable],
        point: Variable | None = None,
        *,
        own_code: bool = True,
    ) -> Batched:
        """An expression of one point, by default a value of the variable, as a function of many."""
        point = _point(self.shape) if point is None else point
        shapes = [point.type.shape, *map(fixed_shape, self._parents)]
        inputs = dict(zip([point, *self._inputs], shapes, strict=True))
        graph = graph_replace(expression(point), self._cut, strict=False)
        function = batched(inputs, [graph], own_code=own_code)
        return lambda points, given: function(
            points, *(np.broadcast_to(each, (len(points), *np.shape(each))) for each in given)
        )[0]

    def value_shape(self, steps: Sequence[Any]) -> tuple[int, ...]:
        return fixed_shape(self._forward(steps, _point(self.shape)))

    def forward(self, steps: Sequence[Any], start: int = 0) -> Batched:
        """The map through ``steps[start:]``."""
        point = _point(self.value_shape(steps[:start]))
        return self.function(partial(self._forward, steps[start:]), point)

    def backward(self, steps: Sequence[Any], start: int = 0, *, jacobian: bool = False) -> Batched:
        """The inverse of that map, or the log Jacobian that the steps report for it."""
        point = _point(self.value_shape(steps))
        return self.function(lambda u: self._backward(steps[start:], u)[jacobian], point)

    def log_density(self, steps: Sequence[Any], *, own_code: bool = True) -> Batched:
        """The log density of the whole variable after ``steps``."""
        value, log_jacobian = self._backward(steps, point := _point(self.value_shape(steps)))
        total = pm.logp(self.variable, value).sum() + log_jacobian
        return self.function(lambda _: total, point, own_code=own_code)

    def box(self, steps: Sequence[Any]) -> Callable[[ParentValues], Array] | None:
        """If ``steps`` reach a box, a function that gives its (2, *shape) ends."""
        is_circular = bool(steps) and kind_of(steps[-1]) is Kind.CIRCULAR
        if any(kind_of(step) is not Kind.ELEMENTWISE for step in steps[: len(steps) - is_circular]):
            return None
        end = np.full(self.shape, np.pi if is_circular else np.inf)
        return partial(self.backward(steps[: len(steps) - is_circular]), np.stack([-end, end]))

    def _forward(self, steps: Sequence[Any], value: Variable) -> Variable:
        for step in steps:
            value = self._apply(step.forward, value)
        return value

    def _backward(self, steps: Sequence[Any], value: Variable) -> tuple[Variable, Variable]:
        log_jacobian = pt.zeros(())
        for step in reversed(steps):
            log_jacobian += self._apply(step.log_jac_det, value).sum()
            value = self._apply(step.backward, value)
        return value, log_jacobian

    def _apply(self, method: Callable[..., Variable], value: Variable) -> Variable:
        inputs = self.distribution.variable.owner.inputs
        if self._dims is None:
            return method(value, *inputs)
        from pytensor.xtensor import as_xtensor

        result = method(as_xtensor(value, dims=self._dims), *inputs)
        return result.transpose(*self._dims, missing_dims="ignore").values

    def _from_posterior(self) -> list[ParentValues]:
        """Evenly spaced draws, and those at which each parent is at its extremes."""
        found = map(self._context.posterior_draws, self._parents)
        draws = [each for each in found if each is not None]
        if len(draws) < len(self._parents):
            return []
        rows = list(np.linspace(0, len(draws[0]) - 1, N_PROBES).astype(int))
        for each in draws:
            flat = each.reshape(len(each), -1)
            rows += [flat.min(axis=1).argmin(), flat.max(axis=1).argmax()]
        return [tuple(each[row] for each in draws) for row in rows]

    @cached_property
    def _near_origin(self) -> list[ParentValues]:
        return list(self._draw_parents(lambda distribution: not distribution.is_discrete))

    def _draw_parents(self, bypass: Callable[[Distribution], bool]) -> Iterator[ParentValues]:
        """Draw from the prior, with standard normal unconstrained values for some ancestors."""
        context = self._context
        prior = JointPrior(context, self._parents)
        held = {
            rv: self.rng.standard_normal((N_PROBES, *Block.of(context.model, rv).value_shape))
            for rv in prior.variables
            if bypass(context.distributions[rv]) or not context.distributions[rv].is_drawable
        }
        return map(tuple, prior.draw_singly(self._parents, held, N_PROBES))

    def _discrete_levels(self, known: list[ParentValues]) -> Iterator[ParentValues]:
        """Sweep the discrete parents over their supports, however rare a level is.

        They move together from the lowest level to the highest, and then independently.
        """
        choosers = {}
        for i, parent in enumerate(self._parents):
            distribution = self._context.distributions[parent]
            if known and distribution.is_discrete and not distribution.ndim_supp:
                seen = np.array([given[i] for given in known], dtype=int)
                with suppress(NotImplementedError):
                    choosers[i] = ConditionalPrior(self._context, distribution)._level_chooser(seen)
        for rank in [*np.linspace(0, 1, _N_LEVELS), *[None] * N_PROBES] if choosers else ():
            yield tuple(
                choosers[i](self.rng.random(np.shape(value)) if rank is None else rank)
                if i in choosers
                else value
                for i, value in enumerate(known[0])
            )

    def _level_chooser(self, seen: Array) -> Callable[[Array], Array]:
        """Return a map from ranks in [0, 1] to levels of this variable that have some mass."""
        beyond = np.arange(1, _N_LEVELS + 1)
        within = np.linspace(seen.min(), seen.max(), _N_LEVELS).round().astype(int)
        levels = np.unique([*(seen.min() - beyond), *within, *(seen.max() + beyond)])
        point = _point(self.shape, self.variable.dtype)
        log_mass = self.function(partial(pm.logp, self.variable), point)
        points = np.multiply.outer(levels, np.ones(self.shape, dtype=int))
        is_possible = np.any([log_mass(points, given) > -np.inf for given in self.likely_values], 0)
        possible_first = np.argsort(~is_possible, axis=0, kind="stable")

        def choose(rank: Array) -> Array:
            position = np.rint(rank * (is_possible.sum(axis=0) - 1)).astype(int)
            return levels[np.take_along_axis(possible_first, position[None], axis=0)[0]]

        return choose


def _point(shape: tuple[int, ...], dtype: str = "float64") -> Variable:
    return pt.tensor(dtype=dtype, shape=shape)


def _distinct(values: list[ParentValues]) -> list[ParentValues]:
    by_bytes = {tuple(np.asarray(x, float).tobytes() for x in given): given for given in values}
    return list(by_bytes.values())
