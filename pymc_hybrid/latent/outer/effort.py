"""How many values of θ to try."""

from pymc_hybrid.core.settings import Settings
from pymc_hybrid.core.target import Target
from pymc_hybrid.sampling.stopping import DEFAULT_MAX_EVALUATIONS

# One round to explore, and two rounds' worth to estimate.
LEAST_ROUNDS = 3
# By default, an error this small is not chased past this many evaluations of single terms.
TOLERABLE_MCSE, USUAL_TERMS = 0.01, 300_000_000
# So many take a few tenths of a second, which are well spent on looking further into the tails.
CHEAP_TERMS = 15_000_000
MAX_ENLARGEMENT = 4


def evaluations_left(target: Target, settings: Settings) -> int:
    return (settings.max_evaluations or DEFAULT_MAX_EVALUATIONS) - target.n_evaluations


def least_round(dimension: int) -> int:
    """Enough points to fit a surrogate in so many dimensions."""
    return 32 if dimension == 0 else 128 if dimension <= 2 else 256 if dimension <= 8 else 512


class Effort:
    """For a marginal density that takes ``cost`` evaluations of ``n_terms`` terms at each θ."""

    def __init__(
        self, target: Target, settings: Settings, dimension: int, cost: int, n_terms: int
    ) -> None:
        self._target, self._settings, self._cost, self._n_terms = target, settings, cost, n_terms
        self.target_mcse = settings.target_mcse
        spare = min(CHEAP_TERMS // (cost * n_terms), self.points_left() // 2)
        self.round_size = least = least_round(dimension)
        self.n_exploring_rounds = 2 if dimension and spare >= 4 * least else 1
        while 8 * self.round_size <= spare and self.round_size < MAX_ENLARGEMENT * least:
            self.round_size *= 2

    def points_left(self, error: float = float("inf")) -> int:
        """How many more may be evaluated, for an estimate that has this error so far."""
        settings = self._settings
        left = evaluations_left(self._target, settings)
        is_default = settings.max_evaluations is None and self.target_mcse >= Settings.target_mcse
        if is_default and error <= TOLERABLE_MCSE:
            left = min(left, USUAL_TERMS // self._n_terms - self._target.n_evaluations)
        return left // self._cost
