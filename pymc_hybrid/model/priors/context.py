"""What every part of the audit is given."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.draws import read_variable
from pymc_hybrid.model.layout import Block
from pymc_hybrid.model.priors.distributions import Distribution, read_distribution
from pymc_hybrid.model.priors.probe import fixed_shape


@dataclass(frozen=True, eq=False)
class Context:
    model: pm.Model
    rng: np.random.Generator
    posterior: xr.Dataset | None = None

    @cached_property
    def distributions(self) -> dict[Variable, Distribution]:
        named = set(self.model.basic_RVs)
        return {rv: read_distribution(rv, named) for rv in self.model.basic_RVs}

    def posterior_draws(self, rv: Variable) -> Array | None:
        """A free variable's (n, *shape) draws, if there are any that fit it."""
        if self.posterior is not None and rv.name in self.posterior:
            shape = fixed_shape(rv)
            with suppress(EvidenceError):  # It is raised again when all the draws are read.
                block = Block(rv.name, shape, shape, rv.dtype, 0)
                return read_variable(self.posterior, self.model, block)
        return None
