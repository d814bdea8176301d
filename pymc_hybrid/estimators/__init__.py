"""One function for each method, all with the signature in `base`."""

from pymc_hybrid.estimators import bridge, came, constant, harmonic_mean, laplace
from pymc_hybrid.estimators.base import Estimator
from pymc_hybrid.estimators.hybrid import estimator

METHODS: dict[str, Estimator] = {
    "hybrid": estimator.hybrid,
    "hybrid_constant": constant.hybrid_constant,
    "hybrid_mean": constant.hybrid_mean,
    "bridge": bridge.bridge,
    "warp_bridge": bridge.warp_bridge,
    "came": came.came,
    "harmonic_mean": harmonic_mean.harmonic_mean,
    "laplace": laplace.laplace,
}
