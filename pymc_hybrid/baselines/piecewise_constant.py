"""Algorithm 1 of Chuu, Pati and Bhattacharya (2021): Ψ is constant on each leaf of a tree."""

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp, softmax

from pymc_hybrid.baselines.cart import cart_cells
from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.estimate import Estimate
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.partition import Partition
from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.core.target import Target

# In draws × parameters. A whole tree costs about 0.5 µs a value, and one level of it 0.05 µs.
MAX_VALUES_FOR_WHOLE_TREE = 1_000_000
MAX_VALUES = 20_000_000


def hybrid_constant(target: Target, settings: Settings, rng: np.random.Generator) -> Estimate:
    """Give each leaf the constant of least relative error in exp(−Ψ), and add up the boxes."""
    return _piecewise_constant(target, least_relative_error)


def hybrid_mean(target: Target, settings: Settings, rng: np.random.Generator) -> Estimate:
    """Give each leaf its mean Ψ, as the paper does in two dimensions, and add up the boxes."""
    return _piecewise_constant(target, np.mean)


def least_relative_error(psi: Array) -> float:
    """The c that minimises Σ |exp(−Ψ) − exp(−c)| / exp(−Ψ): the median under weights exp(Ψ)."""
    ordered = np.sort(psi)
    return float(ordered[np.searchsorted(softmax(ordered).cumsum(), 0.5)])


def _piecewise_constant(target: Target, represent: Callable[[Array], float]) -> Estimate:
    draws = target.problem.draws
    if draws.size > MAX_VALUES:
        raise EvidenceError(
            f"The paper's tree is limited to {MAX_VALUES:,} draws × parameters, and there are "
            f"{draws.size:,}. Use method='hybrid', or thin the draws."
        )
    is_flat = np.ptp(draws, axis=(0, 1)) == 0
    if is_flat.any():
        raise EvidenceError(
            f"{target.problem.names[is_flat.argmax()]} has the same value in every draw, so the "
            "draws' bounding box has no volume. Sample again, and check that the chains move."
        )

    points = target.at_draws()
    psi = -points.log_density
    look_ahead = draws.size <= MAX_VALUES_FOR_WHOLE_TREE
    cells = cart_cells(points.position, psi, look_ahead=look_ahead)
    lower = np.array([cell.lower for cell in cells])
    upper = np.array([cell.upper for cell in cells])
    values = np.array([represent(psi[cell.rows]) for cell in cells])
    with np.errstate(divide="ignore"):  # A cut between adjacent floats can leave no width.
        log_masses = np.log(upper - lower).sum(axis=1) - values

    early_stop = Finding.note(
        "tree-stopped-early",
        f"With over {MAX_VALUES_FOR_WHOLE_TREE:,} draws × parameters the paper's tree stops at its "
        "first weak split, so it may have fewer leaves than rpart would give it.",
    )
    no_error_bar = Finding.warning(
        "approximation",
        "The paper's piecewise-constant estimate is an approximation with no error bar, and is "
        "expected to drift from the evidence as parameters are added. Use method='hybrid' for a "
        "number to report.",
    )
    return Estimate(
        float(logsumexp(log_masses)),
        findings=(no_error_bar,) if look_ahead else (no_error_bar, early_stop),
        partition=Partition(lower, upper, softmax(log_masses), values),
    )
