"""What can be varied in the default estimator."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Users set when to stop. Tests and the ablation set the rest.

    A constant that belongs to one algorithm, and that nobody varies, stands beside that algorithm.
    """

    target_mcse: float = 0.005
    max_evaluations: int | None = None
    mode_search: str = "auto"  # Or "thorough", or "off".

    # Each level of the tree halves a leaf's draws, and costs as much as the root.
    max_depth: int = 4
    gaussianise: bool = True
    condition: bool = True
    reflect: bool = True
    quasi_random: bool = True
    check_funnels: bool = True
    rejuvenate: bool = True
    anneal: bool = True

    # With fewer points where both sides of the bridge have mass, its error is itself a guess.
    min_shared_points: float = 25
    # Beyond this error, a Bayes factor is uncertain by over 20%.
    max_mcse: float = 0.1
    # Beyond this tail shape no practical sample gives a usable mean (Vehtari et al., 2024).
    max_pareto_k: float = 0.7
    # Mass or bias below this, in nats, is less than the default error, and not worth acting on.
    negligible_mass: float = 0.004
