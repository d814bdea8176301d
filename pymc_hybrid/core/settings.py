"""What can be varied in the default estimator."""

from dataclasses import dataclass

from pymc_hybrid.core.effort import MOST

# A thorough search was asked for, and so is not held to what the sampler spent.
THOROUGH_CAP = 1_000_000


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Users set when to stop. Tests and the ablation set the rest.

    A constant that belongs to one algorithm, and that nobody varies, stands beside that algorithm.
    """

    target_mcse: float = 0.005
    max_evaluations: int | None = None
    mode_search: str = "auto"  # Or "thorough", or "off".

    reduce: bool = True
    gaussianise: bool = True
    condition: bool = True
    reflect: bool = True
    quasi_random: bool = True
    rejuvenate: bool = True
    anneal: bool = True

    # With fewer points where both sides of the bridge have mass, its error is itself a guess.
    min_shared_points: float = 25
    # Beyond this error, a Bayes factor is uncertain by over 20%.
    max_mcse: float = 0.1
    # Mass or bias below this, in nats, is less than the default error, and not worth acting on.
    negligible_mass: float = 0.004

    @property
    def cap(self) -> int:
        """The most evaluations, where the effort does not follow the sampler's."""
        default = THOROUGH_CAP if self.mode_search == "thorough" else MOST.max_points
        return self.max_evaluations or default

    @property
    def follows_sampler(self) -> bool:
        """Whether the user left the effort to us."""
        return not self.max_evaluations and self.target_mcse >= Settings.target_mcse
