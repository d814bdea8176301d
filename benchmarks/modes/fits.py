"""Default NUTS fits, kept on disk since they do not depend on this package."""

import pickle
from pathlib import Path
from typing import Any

import pymc as pm

_COMPILED: dict[str, Any] = {}


def nuts_fit(
    name: str, model: pm.Model, replication: int, results: Path, initvals: Any = None
) -> Any:
    """4 × 1,000 draws by nutpie, which ``pm.sample`` uses by default where it is installed."""
    path = results / "fits" / f"pymc-{pm.__version__}" / f"modes-{name}-{replication}.pickle"
    if not path.exists():
        import nutpie

        if name not in _COMPILED:
            _COMPILED[name] = nutpie.compile_pymc_model(model, initial_points=initvals)
        fit = nutpie.sample(
            _COMPILED[name], chains=4, cores=1, seed=replication + 1, progress_bar=False
        )
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(fit))
    return pickle.loads(path.read_bytes())


def n_gradients(fit: Any) -> int:
    """What the sampler spent, its warm-up included."""
    return int(fit.sample_stats["n_steps"].sum() + fit.warmup_sample_stats["n_steps"].sum())
