"""Samplers that estimate the evidence from the prior, at their defaults. None is a dependency."""

import importlib.util
import math
import signal
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from benchmarks.modes.landscapes import Landscape
from pymc_hybrid.core.problem import Array


class PeerRun(NamedTuple):
    error: float  # NaN if it did not finish.
    evaluations: int


class _Counted:
    def __init__(self, landscape: Landscape) -> None:
        self.landscape, self.count = landscape, 0
        self.lower, self.width = landscape.box[:, 0], np.ptp(landscape.box, axis=1)

    def from_cube(self, uniform: Array) -> Array:
        return self.lower + self.width * uniform

    def __call__(self, points: Array) -> Array:
        self.count += points[..., 0].size
        return self.landscape.log_likelihood(points, np)


def _nautilus(likelihood: _Counted, seed: int) -> float:
    from nautilus import Sampler

    size = len(likelihood.lower)
    sampler = Sampler(likelihood.from_cube, likelihood, n_dim=size, vectorized=True, seed=seed)
    sampler.run()
    return sampler.log_z


def _dynesty(likelihood: _Counted, seed: int) -> float:
    from dynesty import NestedSampler

    rng = np.random.default_rng(seed)
    sampler = NestedSampler(likelihood, likelihood.from_cube, len(likelihood.lower), rstate=rng)
    sampler.run_nested(print_progress=False)
    return sampler.results.logz[-1]


def _pocomc(likelihood: _Counted, seed: int) -> float:
    import pocomc
    from scipy import stats

    prior = pocomc.Prior(list(map(stats.uniform, likelihood.lower, likelihood.width)))
    sampler = pocomc.Sampler(prior, likelihood, vectorize=True, random_state=seed)
    sampler.run(progress=False)
    return sampler.evidence()[0]


def _smc(likelihood: _Counted, seed: int) -> float:
    """One chain of 2,000 particles."""
    import pymc as pm
    from pymc.smc.kernels import IMH

    class CountingKernel(IMH):
        def setup_kernel(self) -> None:
            super().setup_kernel()
            function = self.likelihood_logp_func
            likelihood.count += self.draws

            def counted(point: Array) -> Any:
                likelihood.count += 1
                return function(point)

            self.likelihood_logp_func = counted

    fit = pm.sample_smc(
        kernel=CountingKernel,
        chains=1,
        cores=1,
        model=likelihood.landscape.model(),
        random_seed=seed,
        progressbar=False,
        compute_convergence_checks=False,
    )
    stages = np.hstack(fit.sample_stats["log_marginal_likelihood"].to_numpy().ravel()).astype(float)
    return stages[np.isfinite(stages)][-1]


PEERS: dict[str, tuple[str, Callable[[_Counted, int], float]]] = {
    "nautilus": ("nautilus", _nautilus),
    "pocoMC": ("pocomc", _pocomc),
    "dynesty": ("dynesty", _dynesty),
    "`sample_smc`": ("pymc", _smc),
}


class _OutOfTime(BaseException):
    pass


def is_installed(peer: str) -> bool:
    return importlib.util.find_spec(PEERS[peer][0]) is not None


def run_peer(peer: str, landscape: Landscape, seconds: float, seed: int = 0) -> PeerRun:
    """Stop the peer after so many seconds of CPU time."""

    def stop(*_: Any) -> None:
        raise _OutOfTime

    module, estimate = PEERS[peer]
    importlib.import_module(module)
    likelihood = _Counted(landscape)
    signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        return PeerRun(estimate(likelihood, seed) - landscape.log_evidence, likelihood.count)
    except _OutOfTime:
        return PeerRun(math.nan, likelihood.count)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
