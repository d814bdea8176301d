"""Many variants of a model as one density, so that its graph is built once for all of them."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_hybrid.core.problem import Array, Density
from pymc_hybrid.model.density import build_density
from pymc_hybrid.model.editing.variants import Edit, Fit, Variant
from pymc_hybrid.model.evaluation.graphs import as_tensor

Terms = Callable[[pm.Model, Variable], Sequence[Variable]]


@dataclass(eq=False)
class Family:
    """Variants numbered from 0, each with a row of ``settings``.

    ``density`` takes points that hold the fit's coordinates and then a setting. A coordinate that
    a variant has no use for is a standard normal there, which leaves the integral as it is.
    """

    fit: Fit
    settings: Array  # (variant, s)
    variant: Callable[[int], Variant]
    # These two make `density`, from a symbolic setting. Without an edit there is none.
    edit: Callable[[Variable], Edit] | None = None
    terms: Terms | None = None
    # The (variant, d) coordinates that are standard normal.
    unused: Any = False

    @cached_property
    def density(self) -> Density:
        return self._density_of(self.terms)

    @cached_property
    def changed_terms(self) -> Density:
        """Like ``density``, but with only the terms that the setting enters."""

        def changed(model: pm.Model, setting: Variable) -> list[Variable]:
            terms = map(as_tensor, model.logp(jacobian=True, sum=False))
            return [term if setting in ancestors([term]) else pt.zeros(()) for term in terms]

        return self._density_of(changed)

    def with_setting(self, without: Collection[str] = ()) -> Variant:
        """The model whose last free variable is the setting."""
        assert self.edit is not None
        setting = pm.Flat.dist(shape=self.settings.shape[1:]).astype("float64")
        setting.name = "__setting__"
        return self.fit.edit(self.edit(setting), without, setting)

    def _density_of(self, read_terms: Terms | None) -> Density:
        model = self.with_setting().model
        terms = read_terms and read_terms(model, model.value_vars[-1])
        probe = np.hstack([self.fit.draws[[0, -1]], self.settings[[0, -1]]])
        return build_density(self.fit.graphs_of(model, terms), probe)
