"""The inputs of the benchmarks: draws, good or faulty, of posteriors whose evidence is known."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import pymc_hybrid as pmh
from benchmarks.cases import FEW_DRAWS, HARD, MANY_DRAWS, Case, regression, shapes
from pymc_hybrid.core.problem import Array, Problem

N_CHAINS = 4
# A slow chain takes a fresh draw at this share of its steps, so 4,000 draws are worth about 450.
REFRESH_RATE = 0.2
# One model for each data set, the hardest where there is a choice.
REAL_NAMES = (
    "radiata_density",
    "pima",
    "sleep_effect",
    "turtles_clutch",
    "schools_non_centred",
    "galaxy_3",
    "coal_constant",
    "radon_centred",
    "hair_eye_saturated",
)

# Hard shapes in so many dimensions that no proposal comes near them.
WIDE = {
    "curved_chain_of_40": partial(HARD["curved_chain"], dimension=40),
    "rotated_heavy_tails_of_100": partial(HARD["rotated_heavy_tails"], dimension=100),
}


class Folders(NamedTuple):
    data: Path
    results: Path


@dataclass(frozen=True, eq=False)
class ArrayTrial:
    case: Case
    draws: Array

    @property
    def truth(self) -> float:
        return self.case.log_evidence

    def problem(self, rng: np.random.Generator) -> Problem:
        return self.case.problem(self.draws)

    def estimate(self, method: str, **options: Any) -> pmh.Evidence:
        functions = {"log_density": self.case.log_density, "gradient": self.case.gradient}
        options = {"method": method, "vectorized": True, **functions, **options}
        return pmh.estimate_log_evidence(self.draws, **options)


@dataclass(frozen=True, eq=False)
class ModelTrial:
    model: Any
    idata: Any
    truth: float
    improper: bool = False

    def problem(self, rng: np.random.Generator) -> Problem:
        from pymc_hybrid.model import build_problem

        return build_problem(
            self.idata, self.model, allow_improper=self.improper, compile_kwargs=None, rng=rng
        )

    def estimate(self, method: str, **options: Any) -> pmh.Evidence:
        return pmh.compute_log_evidence(
            self.idata, method, model=self.model, allow_improper=self.improper, **options
        )


Trial = ArrayTrial | ModelTrial


def generator(label: str, replication: int) -> np.random.Generator:
    """No result depends on which others are computed."""
    return np.random.default_rng([zlib.crc32(label.encode()), replication])


def make_trial(source: str, name: str, replication: int, folders: Folders) -> Trial:
    """Each replication has fresh draws and, unless the data are real, fresh data."""
    if source == "real":
        return _real_trial(name, replication, folders)
    if name == "centered_eight":
        return _centered_eight(folders)
    rng = generator(f"{source} {name}", replication)
    if source == "faulty":
        return FAULTS[name](replication, rng)
    case = _case(source == "few", name, replication)
    if source == "slow":
        return ArrayTrial(case, _slow_chains(case, rng))
    return ArrayTrial(case, case.sample(rng, case.n_draws))


def _case(few: bool, name: str, replication: int) -> Case:
    # This truth is an orthant probability, which is slow to compute, so the data stay fixed.
    return _build_case(few, name, 0 if name == "truncated_regression" else replication)


@lru_cache(maxsize=32)
def _build_case(few: bool, name: str, seed: int) -> Case:
    return (FEW_DRAWS if few else MANY_DRAWS | HARD | WIDE)[name](seed)


def _slow_chains(case: Case, rng: np.random.Generator) -> Array:
    """Random-walk Metropolis with now and then an exact draw. Every marginal is exact."""
    fresh = case.sample(rng, case.n_draws).reshape(-1, N_CHAINS, case.dimension)
    step = 1.5 * fresh.std(axis=(0, 1)) / np.sqrt(case.dimension)
    states = [fresh[0]]
    for exact in fresh[1:]:
        current = states[-1]
        proposal = rng.normal(current, step)
        drop = case.log_density(current) - case.log_density(proposal)
        moved = np.where((drop < rng.exponential(size=N_CHAINS))[:, None], proposal, current)
        states.append(np.where(rng.random((N_CHAINS, 1)) < REFRESH_RATE, exact, moved))
    return np.stack(states, axis=1)


def _real_trial(name: str, replication: int, folders: Folders) -> ModelTrial:
    # Imported here so that the other trials do not pay for importing PyMC.
    from benchmarks.fits import real_fit, real_model
    from benchmarks.real_cases import REAL_CASES

    case, fit = REAL_CASES[name], real_fit(name, replication, *folders)
    return ModelTrial(real_model(name, folders.data), fit, case.log_evidence, case.improper)


def _centered_eight(folders: Folders) -> ModelTrial:
    """ArviZ's fit, which misses the funnel's neck. Only the estimator's seed varies."""
    import arviz as az

    from benchmarks.fits import real_model
    from benchmarks.real_cases import REAL_CASES

    model, fit = real_model("schools_centred", folders.data), az.load_arviz_data("centered_eight")
    fit.posterior["school"] = list(model.coords["school"])
    return ModelTrial(model, fit, REAL_CASES["schools_centred"].log_evidence)


def _mean_field(seed: int, rng: np.random.Generator) -> ArrayTrial:
    case = regression.correlated(seed, dimension=20, correlation=0.95)
    exact = case.sample(rng, case.n_draws)
    widths = np.diag(np.linalg.inv(np.cov(exact.T))) ** -0.5
    return ArrayTrial(case, rng.normal(exact.mean(axis=0), widths, exact.shape))


def _other_data(build: Callable[[int], Case]) -> Callable[..., ArrayTrial]:
    def make(seed: int, rng: np.random.Generator) -> ArrayTrial:
        other = build(seed + 1)
        return ArrayTrial(build(seed), other.sample(rng, other.n_draws))

    return make


def _repeated_points(seed: int, rng: np.random.Generator) -> ArrayTrial:
    case = shapes.funnel(seed)
    points = case.sample(rng, 5 * N_CHAINS).reshape(N_CHAINS, 5, -1)
    return ArrayTrial(case, points.repeat(200, axis=1))


def _chains_held_in_modes(seed: int, rng: np.random.Generator) -> ArrayTrial:
    """Two chains in each mode, though the modes' masses are 0.7 and 0.3."""
    case = shapes.two_modes(seed)
    draws = case.sample(rng, 3 * case.n_draws)
    is_upper, half = draws.sum(axis=1) > 0, case.n_draws // 2
    held = np.vstack([draws[is_upper][:half], draws[~is_upper][:half]])
    return ArrayTrial(case, held.reshape(N_CHAINS, -1, case.dimension))


def _missed_neck(seed: int, rng: np.random.Generator) -> ArrayTrial:
    """A centred hierarchy of six groups, whose draws lack the 10% of the smallest scales."""
    case = shapes.funnel(seed, dimension=7)
    draws = case.sample(rng, 5000)
    draws = draws[draws[:, 0] > np.quantile(draws[:, 0], 0.1)][:4000]
    return ArrayTrial(case, draws.reshape(N_CHAINS, -1, case.dimension))


def _forty_draws(build: Callable[[int], Case]) -> Callable[..., ArrayTrial]:
    def make(seed: int, rng: np.random.Generator) -> ArrayTrial:
        case = build(seed)
        return ArrayTrial(case, case.sample(rng, 40))

    return make


FAULTS: dict[str, Callable[..., ArrayTrial]] = {
    "mean_field_at_correlation_0.95": _mean_field,
    "regression_fitted_to_other_data": _other_data(regression.conjugate),
    "funnel_fitted_to_other_data": _other_data(shapes.funnel),
    "hierarchy_without_its_neck": _missed_neck,
    "20_points_repeated": _repeated_points,
    "chains_held_in_modes": _chains_held_in_modes,
    "40_draws_of_100_coefficients": _forty_draws(regression.correlated),
    "40_draws_of_100_rates": _forty_draws(shapes.skewed_rates),
}
