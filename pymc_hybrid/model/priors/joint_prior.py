"""The joint prior of some variables and their ancestors, on batches of points."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
from pymc.exceptions import TruncationError
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph import Variable

from pymc_hybrid.core.numerics import BATCH_ELEMENTS
from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.evaluation import fixed_shape
from pymc_hybrid.model.evaluation.graphs import as_tensor
from pymc_hybrid.model.graph_tools import (
    Kind,
    free_ancestors,
    free_parents,
    kind_of,
    split_transform,
)
from pymc_hybrid.model.layout import Block, lay_out, take
from pymc_hybrid.model.priors.context import Context, IncomputableError
from pymc_hybrid.model.priors.distributions import covers_support
from pymc_hybrid.model.priors.probe import batched, interpret, sampler

# A batch has at most this many draws, which keeps its arrays to a few megabytes.
_BATCH_DRAWS = 20_000
# With fewer, the log of a frequency is too skewed for its standard error to describe it.
MIN_HITS = 100

Draws = list[Array]  # One (n, *shape) array for each variable.


class JointPrior:
    """The prior of the free variables on which ``graphs`` depend, directly or not."""

    def __init__(self, context: Context, graphs: Sequence[Variable]) -> None:
        self.rng, self._model = context.rng, context.model
        names = free_ancestors(self._model, graphs)
        self.variables = [rv for rv in self._model.free_RVs if rv.name in names]
        self.shapes = {rv: fixed_shape(rv) for rv in self.variables}
        self.size = sum(map(math.prod, self.shapes.values()))
        self._distributions = [context.distributions[rv] for rv in self.variables]
        self._steps = [split_transform(self._model.rvs_to_transforms[rv]) for rv in self.variables]
        self.is_narrowed = [
            not covers_support(*pair) for pair in zip(self._distributions, self._steps, strict=True)
        ]

    @property
    def is_hierarchical(self) -> bool:
        return any(free_parents(self._model, rv.owner.inputs) for rv in self.variables)

    @property
    def is_on_real_space(self) -> bool:
        """Whether its mass is the integral of ``from_points``' density over all points."""
        is_periodic = any(kind_of(step) is Kind.CIRCULAR for each in self._steps for step in each)
        return not is_periodic and not any(each.is_discrete for each in self._distributions)

    def draw(self) -> Draws:
        """Draw a batch, and keep the draws that are defined and that their transforms reach."""
        if not all(each.is_drawable for each in self._distributions):
            raise IncomputableError("the prior cannot be drawn from")
        draws = self._sampler()
        returned = self._backward(*self._forward(*draws)) if any(self.is_narrowed) else draws
        keep = np.ones(len(draws[0]), dtype=bool)
        for i, values in enumerate(draws):
            is_kept = np.isclose(returned[i] if self.is_narrowed[i] else values, values, rtol=1e-4)
            keep &= is_kept.reshape(len(keep), -1).all(axis=1)
        return [each[keep] for each in draws]

    def draw_singly(
        self, outputs: Sequence[Variable], held: Mapping[Variable, Array], n_draws: int
    ) -> Iterator[list[Array]]:
        """Draw expressions of the variables, around ``held`` ones whose (n, ...) values are given.

        Those are in unconstrained space. A draw that meets an invalid parameter is left out.
        """
        model = self._model
        values = {rv: model.rvs_to_values[rv] for rv in (*held, *model.observed_RVs)}
        graphs = replace_rvs_by_values(
            outputs, rvs_to_values=values, rvs_to_transforms=model.rvs_to_transforms
        )
        draw = interpret([values[rv] for rv in held], graphs, int(self.rng.integers(2**31)))
        for row in range(n_draws):
            with suppress(ValueError, ArithmeticError, TruncationError):
                yield draw(*(each[row] for each in held.values()))

    @cached_property
    def unconstrained(self) -> list[Variable]:
        """Each variable in unconstrained space."""
        transforms = self._model.rvs_to_transforms
        return [
            as_tensor(transforms[rv].forward(rv, *rv.owner.inputs) if transforms[rv] else rv)
            for rv in self.variables
        ]

    def log_density(self, draws: Draws) -> Array:
        """PyMC's log density, with no Jacobian."""
        return self._backward(*self._forward(*draws))[-2]

    def to_points(self, draws: Draws) -> Array:
        """The (n, d) points of unconstrained space."""
        return np.hstack([each.reshape(len(each), -1) for each in self._forward(*draws)])

    def from_points(self, points: Array) -> tuple[Draws, Array]:
        """The variables' values, and PyMC's log density in unconstrained space."""
        *draws, _, log_density = self._backward(*take(self._blocks, points))
        return draws, log_density

    @cached_property
    def _sampler(self) -> Callable[[], Draws]:
        n_draws = max(MIN_HITS, min(_BATCH_DRAWS, BATCH_ELEMENTS // self.size))
        return sampler([], self.variables, n_draws, int(self.rng.integers(2**31)))

    @cached_property
    def _blocks(self) -> tuple[Block, ...]:
        return lay_out(self._model, self.variables)

    @cached_property
    def _forward(self) -> Callable[..., list[Array]]:
        return batched(self.shapes, self.unconstrained)

    @cached_property
    def _backward(self) -> Callable[..., list[Array]]:
        constrained = self._model.replace_rvs_by_values(self.variables)
        densities = [self._model.logp(self.variables, jacobian=each) for each in (False, True)]
        values = [self._model.rvs_to_values[rv] for rv in self.variables]
        shapes = {v: block.value_shape for v, block in zip(values, self._blocks, strict=True)}
        return batched(shapes, [*constrained, *densities])
