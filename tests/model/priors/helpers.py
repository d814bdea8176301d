import math
import warnings

import numpy as np
import pymc as pm
import pytest

from pymc_hybrid.model.priors import audit_priors
from pymc_hybrid.model.priors.probe import interpret
from tests.findings import warning_codes

IS_PYMC_5 = pm.__version__.startswith("5.")
PATH = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
RING = np.array([[0, 1, 0, 1], [1, 0, 1, 0], [0, 1, 0, 1], [1, 0, 1, 0]])


def build(define):
    """Run ``define`` inside a new model. PyMC's own advice on unusual models is not under test."""
    with warnings.catch_warnings(), pm.Model(coords={"k": range(3), "g": range(2)}) as model:
        warnings.simplefilter("ignore")
        define()
    return model


def audit(define, *, allow_improper=False, seed=0, posterior=None):
    rng = np.random.default_rng(seed)
    return audit_priors(build(define), allow_improper=allow_improper, rng=rng, posterior=posterior)


def assert_corrected(result, truth, max_mcse=0.005):
    """The corrections add up to ``truth``, within their error, and nothing is flagged."""
    mcse = math.hypot(*(correction.mcse for correction in result.corrections))
    assert not warning_codes(result)
    assert mcse < max_mcse
    assert total(result) == pytest.approx(truth, abs=1e-4 + 4 * mcse)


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


def cases(table, quick=None):
    """Arguments for ``parametrize`` from a dict of cases. Those not in ``quick`` are slow."""
    assert set(quick or ()) <= set(table)
    is_slow = {name: quick is not None and name not in quick for name in table}
    return {
        "argvalues": [
            pytest.param(
                *(case if isinstance(case, tuple) else [case]),
                id=name,
                marks=[pytest.mark.slow] * is_slow[name],
            )
            for name, case in table.items()
        ]
    }


def evaluate(*outputs):
    return interpret([], outputs)()
