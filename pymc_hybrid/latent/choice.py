"""Choose the integrator for a structure."""

import numpy as np

from pymc_hybrid.core.structure import Field, Structure, label_groups
from pymc_hybrid.latent.fields.field import GaussianField
from pymc_hybrid.latent.groups.independent import IndependentGroups
from pymc_hybrid.latent.groups.markov_chain import MarkovChain, order_along_chain
from pymc_hybrid.latent.integrator import Integrator, Pilot, Unsuitable

# The proposal for θ is a mixture of normals, whose misfit grows with the square of this number.
MAX_HYPERPARAMETERS = 60


def choose_integrator(structure: Structure, pilot: Pilot) -> Integrator:
    """Return a tuned integrator that has checked the structure, or raise ``Unsuitable``."""
    latent = structure.latent
    if pilot.draws.shape[1] - len(latent) > MAX_HYPERPARAMETERS:
        raise Unsuitable("too many hyperparameters are left")
    if np.delete(pilot.discrete, latent).any():
        raise Unsuitable("a hyperparameter is discrete")
    if np.isfinite(pilot.bounds[latent[~pilot.discrete[latent]]]).any():
        raise Unsuitable("a continuous latent variable has bounds")
    if isinstance(structure, Field):
        return GaussianField(structure, pilot)
    if (places := order_along_chain(structure, pilot)) is not None:
        return MarkovChain(structure, places, pilot)
    return IndependentGroups(structure, label_groups(structure.scopes), pilot)
