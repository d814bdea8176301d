"""Whether the model is still the one that was fitted.

The best witness is the log density that the sampler stored, the next the data that the fit
recorded, and the last the draws themselves.
"""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_hybrid.checks.balance import FALSE_ALARM_RATE, measure_imbalance
from pymc_hybrid.core.compat import get_group
from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.problem import Problem
from pymc_hybrid.model import stored_data
from pymc_hybrid.model.stored_density import Agreement, compare_stored_density

# Draws are this far out of balance when shifted by a fifth of a standard deviation, or when a
# third too narrow. Samplers that have converged do far better.
MAX_IMBALANCE = 0.15
# Variational draws may be off in any way but this: under half as wide as the conditionals.
MAX_APPROXIMATE_IMBALANCE = 0.3
# Nor are they off by two standard deviations, as this imbalance takes.
GROSS_IMBALANCE = 0.75
# A model that holds pm.Data and has made predictions has often been changed, so less proof will do.
SUSPECT_FALSE_ALARM_RATE = 5e-3

_MISMATCH = "The model and the draws do not belong together"
_REMEDY = (
    "Pass the model that was sampled, and undo any pm.set_data made since; or sample the model "
    "as it is now."
)


def check_model_is_fitted_one(
    problem: Problem,
    model: pm.Model,
    idata: Any,
    sample_stats: xr.Dataset,
    single_precision: bool,
    rng: np.random.Generator,
) -> list[Finding]:
    """Refuse a model that has surely changed since the fit, and warn of one that may have."""
    agreement, gap = compare_stored_density(problem, sample_stats, single_precision)
    if agreement is Agreement.EXACT:
        return []
    observed, mutable = stored_data.observed_values(model), stored_data.mutable_values(model)
    # Data that were set for predictions, and then set back, rightly differ from such a record.
    is_void = bool(mutable) and stored_data.is_record_of_predictions(idata)
    records = {} if is_void else {"observed_data": observed, "constant_data": mutable}
    for group, current in records.items():
        if name := stored_data.find_changed(idata, group, current, model):
            raise EvidenceError(
                f"{_MISMATCH}: the model's '{name}' is not the one in the fit's {group} group. "
                f"{_REMEDY}"
            )
    differs = (
        "the model's log density at the draws differs from the one that the sampler stored, by "
        f"{gap:.3g} on average"
    )
    if agreement is Agreement.REFUTED:
        raise EvidenceError(
            f"{_MISMATCH}: {differs}. {_REMEDY} If you edited the draws on purpose, or PyMC has "
            "changed this density since the fit, delete 'lp' or 'logp' from sample_stats."
        )
    has_predictions = stored_data.has_predictions(idata)
    is_recorded = get_group(idata, "observed_data") is not None and not has_predictions
    if agreement is Agreement.ON_AVERAGE or (is_recorded and not mutable):
        return []
    if agreement is Agreement.DOUBTFUL and not is_recorded:
        return [_warn(differs)]

    is_suspect = has_predictions and bool(mutable)
    if _is_from_exact_sampler(idata):
        rate = SUSPECT_FALSE_ALARM_RATE if is_suspect else FALSE_ALARM_RATE
        size, name, n_effective = measure_imbalance(problem, rng, false_alarm_rate=rate)
        # With the record in the model's favour, slow mixing is the likelier cause.
        limit = MAX_IMBALANCE + is_recorded * 3 / np.sqrt(n_effective)
    elif has_predictions:
        size, name, _ = measure_imbalance(problem, rng, only_too_narrow=True)
        limit = MAX_APPROXIMATE_IMBALANCE
        if is_suspect and size <= limit:
            (size, name, _), limit = measure_imbalance(problem, rng), GROSS_IMBALANCE
    else:
        return []
    return [_warn(f"the draws of '{name}' are far from its posterior")] if size > limit else []


def _is_from_exact_sampler(idata: Any) -> bool:
    """MCMC and SMC leave statistics or a time. Variational and hand-made fits leave neither."""
    posterior, sample_stats = get_group(idata, "posterior"), get_group(idata, "sample_stats")
    attrs = getattr(idata if posterior is None else posterior, "attrs", {})
    return bool(getattr(sample_stats, "data_vars", ())) or "sampling_time" in attrs


def _warn(cause: str) -> Finding:
    return Finding.warning(
        "model-changed",
        f"The model may no longer be the one that was fitted, since {cause}. The result is the "
        f"evidence of the data that the model holds now. {_REMEDY}",
    )
