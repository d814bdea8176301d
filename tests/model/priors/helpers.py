import warnings

import numpy as np
import pymc as pm

from pymc_hybrid.core.finding import messages
from pymc_hybrid.model.priors import audit_priors

IS_PYMC_5 = pm.__version__.startswith("5.")
PATH = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
RING = np.array([[0, 1, 0, 1], [1, 0, 1, 0], [0, 1, 0, 1], [1, 0, 1, 0]])


def build(define):
    """Run ``define`` inside a new model. PyMC's own advice on unusual models is not under test."""
    with warnings.catch_warnings(), pm.Model(coords={"k": range(3), "g": range(2)}) as model:
        warnings.simplefilter("ignore")
        define()
    return model


def audit(define, *, allow_improper=False, seed=0):
    rng = np.random.default_rng(seed)
    return audit_priors(build(define), allow_improper=allow_improper, rng=rng)


def total(result):
    return sum(correction.log_value for correction in result.corrections)


def dims():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import pymc.dims
        import pymc.dims.distributions.transforms

    return pymc.dims


def dims_transforms():
    return dims().distributions.transforms


def cases(table):
    """Arguments for ``parametrize`` from a dict of cases."""
    return {"argvalues": list(table.values()), "ids": list(table)}


def warned(result):
    return messages(result.findings, is_warning=True)


def noted(result):
    return messages(result.findings, is_warning=False)
