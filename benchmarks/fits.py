"""NUTS fits of the real cases. They are kept on disk, since they do not depend on this package."""

from functools import cache
from pathlib import Path
from typing import Any

import pymc as pm

from benchmarks.disk import kept
from benchmarks.real_cases import REAL_CASES

TUNING_STEPS = 500


@cache
def real_model(name: str, data: Path) -> pm.Model:
    return REAL_CASES[name].build(data)


def real_fit(name: str, replication: int, data: Path, results: Path) -> Any:
    """4 × 1,000 draws, sampled on the first request."""

    def sample() -> Any:
        import nutpie

        return nutpie.sample(
            _compiled(name, data),
            draws=1000,
            tune=TUNING_STEPS,
            chains=4,
            cores=1,
            seed=replication + 1,
            save_warmup=False,
            progress_bar=False,
        )

    folder = results / "fits" / f"pymc-{pm.__version__}"
    return kept(folder / f"{name}-{replication}.pickle", sample)


@cache
def _compiled(name: str, data: Path) -> Any:
    import nutpie

    return nutpie.compile_pymc_model(real_model(name, data))
