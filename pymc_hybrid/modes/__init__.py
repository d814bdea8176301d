"""Find the modes that the sampler missed, and integrate over each."""

from pymc_hybrid.modes.angles import with_periodic
from pymc_hybrid.modes.layer import over_modes

__all__ = ["over_modes", "with_periodic"]
