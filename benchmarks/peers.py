"""Other packages' estimators, for comparison on the same draws. Neither is a dependency.

R's bridgesampling needs apt's ``r-cran-bridgesampling`` and ``rpy2==3.5.17``; MorphZ needs
``morphz``. Both call the density one point at a time, which is their only way.
"""

import importlib.util
import time
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from pymc_hybrid.core.problem import Array

LogDensity = Callable[[Array], Array]
# (draws, vectorised log density, generator) -> (log evidence or NaN, seconds). The draws are
# unbounded, and of shape (draw, d) or (chain, draw, d).
Peer = Callable[[Array, LogDensity, np.random.Generator], tuple[float, float]]

R_BRIDGE = """
function(values, shape, log_density, method, seed) {
  set.seed(seed)
  draws <- array(values, shape)
  names <- paste0("x", seq_len(shape[3]))
  chains <- coda::mcmc.list(lapply(seq_len(shape[1]), function(chain) {
    coda::mcmc(matrix(draws[chain, , ], ncol = shape[3], dimnames = list(NULL, names)))
  }))
  open <- setNames(rep(Inf, shape[3]), names)
  tryCatch(
    as.numeric(suppressWarnings(bridgesampling::bridge_sampler(
      chains, log_posterior = function(point, data) log_density(point), data = NULL,
      lb = -open, ub = open, method = method, silent = TRUE
    ))$logml),
    error = function(error) NaN
  )
}
"""


def available_peers() -> dict[str, Peer]:
    """The peers that are installed here, by name."""
    peers: dict[str, Peer] = {}
    if _r_bridge() is not None:
        peers["r_normal"] = partial(bridgesampling, method="normal")
        peers["r_warp"] = partial(bridgesampling, method="warp3")
    if importlib.util.find_spec("morphZ"):
        peers["morphz_independent"] = partial(morphz, morph_type="indep")
        # Its search over pairs of coordinates takes minutes beyond some 30 dimensions.
        peers["morphz_pairs"] = partial(morphz, morph_type="2_group")
    return peers


def bridgesampling(
    draws: Array, log_density: LogDensity, rng: np.random.Generator, *, method: str
) -> tuple[float, float]:
    """R's ``bridge_sampler`` at its defaults."""
    from rpy2 import rinterface

    @rinterface.rternalize
    def at_point(point: Any) -> float:
        with np.errstate(all="ignore"):
            value = float(log_density(np.array(point.memoryview())[None])[0])
        return -np.inf if np.isnan(value) else value

    chains = draws.reshape(-1, *draws.shape[-2:])
    values = rinterface.FloatSexpVector(chains.ravel(order="F").tolist())
    shape, seed = rinterface.IntSexpVector(chains.shape), int(rng.integers(2**31 - 1))
    started = time.perf_counter()
    (log_evidence,) = _r_bridge()(values, shape, at_point, method, seed)
    return float(log_evidence), time.perf_counter() - started


def morphz(
    draws: Array, log_density: LogDensity, rng: np.random.Generator, *, morph_type: str
) -> tuple[float, float]:
    """MorphZ with Warp-III's 2J evaluations: half of the J draws, and 1.5 J proposals."""
    import morphZ

    draws = draws.reshape(-1, draws.shape[-1])
    # It takes no seed, so lend it the global generator.
    state = np.random.get_state()  # noqa: NPY002
    np.random.seed(rng.integers(2**32))  # noqa: NPY002
    started = time.perf_counter()
    try:
        ((log_evidence, _),) = morphZ.evidence(
            draws,
            lambda point: log_density(point[None])[0],
            n_resamples=len(draws) * 3 // 2,
            morph_type=morph_type,
            show_progress=False,
        )
    finally:
        np.random.set_state(state)  # noqa: NPY002
    return float(log_evidence), time.perf_counter() - started


@cache
def _r_bridge() -> Any:
    """The R function, with its packages loaded so that no timing includes that; None if absent."""
    if not importlib.util.find_spec("rpy2"):
        return None
    from rpy2 import rinterface

    rinterface.initr()
    (is_installed,) = rinterface.evalr('requireNamespace("bridgesampling", quietly = TRUE)')
    return rinterface.evalr(R_BRIDGE) if is_installed else None
