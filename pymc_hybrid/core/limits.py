"""The smallest and largest inputs that are accepted."""

from pymc_hybrid.core.errors import EvidenceError

# Methods fit on one half of the draws and estimate on the other, and fewer than five a half say
# nothing of spread. The paper's smallest experiment has 25.
MIN_DRAWS = 10
# 4 GB of float64, and over ten times 4,000 draws of 10,000 parameters.
MAX_VALUES = 500_000_000


def check_size(n_draws: int, dimension: int) -> None:
    """Refuse too few draws, or too many values. It needs shapes only, so call it before copying."""
    if n_draws < MIN_DRAWS and dimension:
        raise EvidenceError(
            f"Too few draws: there are {n_draws} in all, and at least {MIN_DRAWS} are needed. "
            "Sample for longer."
        )
    if int(n_draws) * int(dimension) > MAX_VALUES:
        raise EvidenceError(
            f"{n_draws:,} draws of {dimension:,} parameters exceed the limit of {MAX_VALUES:,} "
            f"draws × parameters. Thin the draws to {MAX_VALUES // int(dimension):,} or fewer; "
            "a few thousand are enough."
        )
