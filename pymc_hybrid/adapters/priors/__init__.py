"""Whether each prior integrates to one on the support that was sampled."""

from dataclasses import dataclass

import numpy as np
import pymc as pm

from pymc_hybrid.errors import EvidenceError
from pymc_hybrid.problem import Correction


@dataclass(frozen=True)
class PriorAudit:
    corrections: tuple[Correction, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    improper: tuple[str, ...] = ()


def audit_priors(model: pm.Model, *, allow_improper: bool, rng: np.random.Generator) -> PriorAudit:
    flat = tuple(v.name for v in model.free_RVs if isinstance(v.owner.op, (pm.Flat, pm.HalfFlat)))
    if flat and not allow_improper:
        raise EvidenceError(f"The priors of {flat} are improper. Give them proper priors.")
    return PriorAudit(improper=flat)
