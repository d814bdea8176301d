"""Laplace's approximation (Tierney and Kadane, 1986), in unbounded coordinates."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from pymc_hybrid.core.bounds import Unbounded
from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.estimate import Estimate
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.core.target import Target

# The Hessian costs 2d gradients and a d × d factorisation, or else 4d² values.
MAX_DIMENSION = 2000
MAX_DIMENSION_WITHOUT_GRADIENT = 100
N_STARTS = 200  # The search starts from the best of this many draws.
MAX_ITERATIONS = 200
MAX_ROUNDS = 4  # Each round rescales by the last Hessian, so two are nearly always enough.
STEP = 0.005  # In posterior sd: truncation error near 1e-5, yet well above rounding error.
MAX_GAIN = 1e-3  # The mode is found when a Newton step would gain fewer nats than this.
MAX_RESCALING = 100.0  # Beyond this curvature, or its inverse, STEP was not the size intended.


def laplace(target: Target, settings: Settings, rng: np.random.Generator) -> Estimate:
    """Integrate the quadratic that matches Ψ at its mode."""
    _check_can_run(target)
    n_chains, n_draws, dimension = target.problem.draws.shape
    unbounded = Unbounded(target.problem.bounds)
    rows = np.unique(np.linspace(0, n_chains * n_draws - 1, N_STARTS).astype(int))
    starts = unbounded.forward(target.at_draws(rows))
    # The central 68% spans two sd of a normal, and is not misled by heavy tails.
    scale = np.ptp(np.quantile(starts.position, [0.16, 0.84], axis=0), axis=0) / 2
    best = starts.position[starts.log_density.argmax()]
    frame = _Frame(target, unbounded, best, np.diag(np.where(scale > 0, scale, 1.0)))

    for _ in range(MAX_ROUNDS):
        frame, peak, slope = frame.climb()
        hessian = frame.hessian()
        if not np.isfinite(hessian).all():
            break
        curvatures, directions = np.linalg.eigh(-hessian)
        if curvatures[0] <= 0:
            break
        whitening = directions / np.sqrt(curvatures)
        frame = replace(frame, axes=frame.axes @ whitening)
        gain = ((slope @ whitening) ** 2).sum() / 2
        if gain < MAX_GAIN and np.abs(np.log(curvatures)).max() < np.log(MAX_RESCALING):
            log_volume = dimension / 2 * np.log(2 * np.pi) + np.linalg.slogdet(frame.axes)[1]
            return Estimate(
                float(peak + gain + log_volume),
                findings=(
                    Finding.warning(
                        "approximation",
                        "Laplace's method is an approximation with no error bar, exact only for a "
                        "normal posterior. Use method='hybrid' for a number to report.",
                    ),
                ),
            )
    raise EvidenceError(
        "Laplace's method found no smooth peak: the posterior's mode is flat, on an edge or at "
        "the tip of a funnel. Use method='hybrid', which needs no mode."
    )


def _check_can_run(target: Target) -> None:
    problem = target.problem
    if problem.discrete.any():
        name = problem.names[problem.discrete.argmax()]
        raise EvidenceError(
            f"Laplace's method needs a smooth density, but {name} is discrete. Use method='hybrid'."
        )
    has_gradient = problem.density.has_gradient
    limit = MAX_DIMENSION if has_gradient else MAX_DIMENSION_WITHOUT_GRADIENT
    if len(problem.names) > limit:
        raise EvidenceError(
            f"Laplace's method needs a full Hessian, which {'with' if has_gradient else 'without'} "
            f"a gradient limits it to {limit:,} parameters; there are {len(problem.names):,}. Use "
            "method='hybrid'."
        )


@dataclass(frozen=True, eq=False)
class _Frame:
    """The log density as a function of v, at origin + axes @ v."""

    target: Target
    unbounded: Unbounded
    origin: Array
    axes: Array

    def climb(self) -> tuple["_Frame", float, Array]:
        """Return the frame moved to the mode, and the value and slope there."""
        zero = np.zeros(len(self.origin))
        level = self._values_and_slopes(zero[None])[0][0]

        def loss(offset: Array) -> tuple[float, Array]:
            (value,), (slope,) = self._values_and_slopes(offset[None])
            if np.isfinite(value) and np.isfinite(slope).all():
                return level - value, -slope
            # Any finite loss above the start's makes the line search back off; ∞ would end it.
            return 1.0, zero

        found = optimize.minimize(
            loss, zero, jac=True, method="L-BFGS-B", options={"maxiter": MAX_ITERATIONS}
        )
        moved = replace(self, origin=self.origin + self.axes @ found.x)
        return moved, level - found.fun, -found.jac

    def hessian(self) -> Array:
        """The second derivatives at the origin; not finite if a wall is near."""
        steps = STEP * np.eye(len(self.origin))
        ahead, behind = self._values_and_slopes(steps)[1], self._values_and_slopes(-steps)[1]
        with np.errstate(invalid="ignore"):
            return (ahead - behind + (ahead - behind).T) / (4 * STEP)

    def _values_and_slopes(self, offsets: Array) -> tuple[Array, Array]:
        centres = self.origin + offsets @ self.axes.T
        points = self.unbounded.evaluate(self.target, centres, gradient=True)
        with np.errstate(invalid="ignore", over="ignore"):
            if points.gradient is not None:
                return points.log_density, points.gradient @ self.axes
            around = centres[:, None] + STEP * np.stack([self.axes.T, -self.axes.T])[:, None]
            values = self.unbounded.evaluate(self.target, around.reshape(-1, len(self.origin)))
            ahead, behind = values.log_density.reshape(2, *offsets.shape)
            return points.log_density, (ahead - behind) / (2 * STEP)
