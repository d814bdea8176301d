"""Whether the model is still the one that was fitted.

The best witness is the log density that the sampler stored, the next the data that the fit
recorded, and the last the draws themselves. Data whose shapes clash, as after ``pm.set_data`` on
only some of them, are named.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from enum import Enum, auto
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import Variable

from pymc_hybrid.checks.balance import FALSE_ALARM_RATE, measure_imbalance
from pymc_hybrid.core.chains import thin
from pymc_hybrid.core.compat import get_group
from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.problem import Array, Problem
from pymc_hybrid.model.draws import SAMPLE_DIMS, TOLERANCE
from pymc_hybrid.model.evaluation import evaluate_constant
from pymc_hybrid.model.graph_tools import shared_data
from pymc_hybrid.model.layout import lay_out
from pymc_hybrid.model.priors.probe import interpret, python_only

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
    "Pass the model that was sampled, with draws of all its free variables, and undo any "
    "pm.set_data made since; or sample the model as it is now."
)

# A wrong model shows at nearly every draw, so a few, spread over all chains, suffice.
CHECKED_DRAWS = 64
# Fewer than one chain in four, yet more than the odd draw that rounding spoils.
MISMATCHED_SHARE = 0.2
# Each term of a float32 sum is rounded, and the terms may be far larger than their total.
FLOAT32_TOLERANCE, FLOAT32_RELATIVE_TOLERANCE = 0.05, 1e-4

# Statistics of steps that may have moved the point after NUTS recorded its log density.
_OTHER_STEPS = ("accept", "accepted", "scaling", "nstep_in", "nstep_out", "p_jump")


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
    observed, mutable = observed_values(model), mutable_values(model)
    # Data that were set for predictions, and then set back, rightly differ from such a record.
    is_overwritten = bool(mutable) and is_record_of_predictions(idata)
    records = {} if is_overwritten else {"observed_data": observed, "constant_data": mutable}
    for group, current in records.items():
        if name := find_changed(idata, group, current, model):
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
    has_predictions = _has_predictions(idata)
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


class Agreement(Enum):
    UNKNOWN = auto()  # Nothing was stored.
    EXACT = auto()
    ON_AVERAGE = auto()  # As when another step moved the point after NUTS had stored it.
    DOUBTFUL = auto()  # Not even on average, but other steps may be the cause.
    REFUTED = auto()


def compare_stored_density(
    problem: Problem, sample_stats: xr.Dataset, single_precision: bool
) -> tuple[Agreement, float]:
    """Return how well the two agree, and the mean size of their difference."""
    draws = problem.draws.reshape(-1, problem.draws.shape[-1])
    rows, stored = thin(np.arange(len(draws)), CHECKED_DRAWS), _stored_log_density(sample_stats)
    rows = rows[:0] if stored is None else rows[np.isfinite(stored[rows])]
    # Some combinations of steps store zeros in its place.
    if stored is None or not stored[rows].any():
        return Agreement.UNKNOWN, np.nan
    single_precision = single_precision or stored.dtype == np.float32
    points, stored = draws[rows], stored[rows].astype(float)
    found = problem.density(points, gradient=False)[0]
    # Some versions of PyMC store NumPyro's potential energy, which has the opposite sign.
    gap = min(found - stored, found + stored, key=lambda gap: float(np.median(np.abs(gap))))
    tolerance = TOLERANCE + 1e-9 * np.abs(found)
    if single_precision:
        tolerance = FLOAT32_TOLERANCE + FLOAT32_RELATIVE_TOLERANCE * np.abs(found)
        rounded = points * (1 + np.finfo(np.float32).eps)
        shift = np.abs(problem.density(rounded, gradient=False)[0] - found)
        tolerance += 4 * np.median(np.nan_to_num(shift, posinf=0))

    has_other_steps = any(problem.discrete) or any(stat in sample_stats for stat in _OTHER_STEPS)
    if np.mean(np.abs(gap) > tolerance) <= MISMATCHED_SHARE:
        agreement = Agreement.EXACT
    elif _is_from_other_draws(gap, found, has_other_steps):
        agreement = Agreement.ON_AVERAGE
    else:
        agreement = Agreement.DOUBTFUL if has_other_steps else Agreement.REFUTED
    return agreement, float(np.abs(gap).mean())


def _stored_log_density(sample_stats: xr.Dataset) -> Array | None:
    stored = next((sample_stats[name] for name in ("lp", "logp") if name in sample_stats), None)
    if stored is None or not set(SAMPLE_DIMS) <= set(stored.dims) or stored.dtype.kind != "f":
        return None
    # Of several NUTS steps, only the last has seen the whole draw.
    stored = stored.isel({dim: -1 for dim in stored.dims if dim not in SAMPLE_DIMS})
    return stored.transpose(*SAMPLE_DIMS).to_numpy().ravel()


def _is_from_other_draws(gap: Array, found: Array, has_other_steps: bool) -> bool:
    """Whether the stored values look like this density at other draws of the same posterior.

    So they are if another step ran after NUTS, perhaps the user's own, which leaves no statistics.
    Redrawing even one coordinate gives gaps of mean 0 and spread near 1, and redrawing them all
    gives √2 times the spread of the density itself. A known step may move less, and is given the
    benefit of more standard errors.
    """
    spread = gap.std()
    least_spread, n_errors = (0.0, 5) if has_other_steps else (0.5, 3)
    is_centred = abs(gap.mean()) < n_errors * spread / np.sqrt(len(gap))
    return bool(is_centred and least_spread < spread < 2 * found.std())


def observed_values(model: pm.Model) -> dict[str, Array]:
    """The data of each observed variable, as they are now."""
    values = {rv.name: evaluate_constant(model.rvs_to_values[rv]) for rv in model.observed_RVs}
    return {name: value for name, value in values.items() if value is not None}


def mutable_values(model: pm.Model) -> dict[str, Array]:
    """Each `pm.Data` that the density depends on, as it is now."""
    return {
        data.name: data.get_value() for data in _data_of(model) if data.name in model.named_vars
    }


def _data_of(model: pm.Model) -> list[Variable]:
    return shared_data([*model.basic_RVs, *model.potentials, *model.rvs_to_values.values()])


def _has_predictions(idata: Any) -> bool:
    """Whether predictions were added to the fit, which may have overwritten its record."""
    groups = ("posterior_predictive", "prior_predictive", "prior")
    return any(get_group(idata, name) is not None for name in groups)


def is_record_of_predictions(idata: Any) -> bool:
    """Whether the fit's record of its data was written with its predictions, as PyMC 6 does."""
    groups = [get_group(idata, name) for name in ("posterior_predictive", "observed_data")]
    predicted, recorded = (getattr(each, "attrs", {}).get("created_at") for each in groups)
    return bool(predicted and recorded and str(recorded) >= str(predicted))


def find_changed(
    idata: Any, group_name: str, current: Mapping[str, Array], model: pm.Model
) -> str | None:
    """Name a variable whose values in this group of the fit are not the ``current`` ones."""
    group = get_group(idata, group_name)
    for name, values in current.items():
        if group is not None and name in group and not _is_same(group[name], values, model):
            return name
    return None


def _is_same(recorded: xr.DataArray, current: Array, model: pm.Model) -> bool:
    if recorded.size != np.size(current):
        return False
    if _are_close(recorded.to_numpy(), current):
        return True
    # The group may have been transposed or reordered along with the draws.
    default_dims = [f"{recorded.name}_dim_{axis}" for axis in range(recorded.ndim)]
    with suppress(KeyError, ValueError, TypeError):
        dims = model.named_vars_to_dims.get(recorded.name, default_dims)
        labels = {
            dim: list(model.coords.get(dim) or range(length))
            for dim, length in zip(dims, np.shape(current), strict=True)
        }
        return _are_close(recorded.transpose(*dims).sel(labels).to_numpy(), current)
    return _are_close(np.sort(recorded.to_numpy(), axis=None), np.sort(current, axis=None))


def _are_close(recorded: Array, current: Array) -> bool:
    recorded, current = (np.asarray(each, float).ravel() for each in (recorded, current))
    # Either may have been rounded to single precision.
    return bool(np.allclose(recorded, current, rtol=2e-7, atol=0, equal_nan=True))


@contextmanager
def naming_mismatched_data(model: pm.Model) -> Iterator[None]:
    """If the block fails and the shapes of the model's data clash, report that as the cause.

    A clash may surface at any step that folds or evaluates a graph, under any name.
    """
    # Once frozen, an axis cut to length 1 would broadcast, where PyTensor itself refuses.
    if any(map(_has_unit_axis, _data_of(model))) and (message := _describe_clash(model)):
        raise EvidenceError(message)
    try:
        yield
    except Exception as error:
        if (message := _describe_clash(model)) is not None:
            raise EvidenceError(message) from error
        raise


def _has_unit_axis(data: Variable) -> bool:
    declared = getattr(data.type, "shape", ())
    return (None, 1) in zip(declared, np.shape(data.get_value(borrow=True)), strict=False)


def _describe_clash(model: pm.Model) -> str | None:
    for variable in (*model.basic_RVs, *model.potentials):
        observed = [model.rvs_to_values[variable]] if variable in model.observed_RVs else []
        data = [each for each in shared_data([variable, *observed]) if each.name]
        if data and (cause := _shape_error(model, variable)):
            shapes = ", ".join(sorted(_describe_shape(model, each) for each in data))
            return (
                f"The data of '{variable.name}' do not fit together: {shapes} ({cause}). If "
                "pm.set_data was called after sampling, set the data back to those that were "
                "fitted."
            )
    return None


def _describe_shape(model: pm.Model, data: Variable) -> str:
    if data.name in model.named_vars or data.name not in model.dim_lengths:
        return f"'{data.name}' has shape {np.shape(data.get_value())}"
    return f"the dimension '{data.name}' has length {data.get_value()}"


def _shape_error(model: pm.Model, variable: Variable) -> str | None:
    """PyTensor's complaint about shapes or indices in one term of the log density, if any."""
    try:
        zeros = [np.zeros(block.value_shape, block.dtype) for block in lay_out(model)]
        with python_only():
            interpret(model.value_vars, model.logp([variable], sum=False))(*zeros)
    except Exception as error:
        cause = str(error).partition("\n")[0].strip(" .")
        if any(word in cause.lower() for word in ("shape", "broadcast", "mismatch", "for axis")):
            return cause
    return None
