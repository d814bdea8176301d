"""Default NUTS fits, kept on disk since they do not depend on this package."""

from pathlib import Path
from typing import Any

import pymc as pm

from benchmarks.disk import kept

_COMPILED: dict[str, Any] = {}


def nuts_fit(
    name: str, model: pm.Model, replication: int, results: Path, initvals: Any = None
) -> Any:
    """4 × 1,000 draws by nutpie, which ``pm.sample`` uses by default where it is installed."""

    def sample() -> Any:
        import nutpie

        if name not in _COMPILED:
            _COMPILED[name] = nutpie.compile_pymc_model(model, initial_points=initvals)
        return nutpie.sample(
            _COMPILED[name], chains=4, cores=1, seed=replication + 1, progress_bar=False
        )

    folder = results / "fits" / f"pymc-{pm.__version__}"
    return kept(folder / f"modes-{name}-{replication}.pickle", sample)


def n_gradients(fit: Any) -> int:
    """What the sampler spent, its warm-up included."""
    return int(fit.sample_stats["n_steps"].sum() + fit.warmup_sample_stats["n_steps"].sum())
