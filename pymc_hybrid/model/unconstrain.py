"""From the draws that the user sees to points in unconstrained space."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.draws import any_by_row, describe_rows
from pymc_hybrid.model.layout import Block
from pymc_hybrid.model.model_graphs import Transform

STORE_UNCONSTRAINED = "sample with idata_kwargs={'include_transformed': True}"

# Rounding a draw by a hundredth of the posterior's spread starts to show in the density there, and
# one such draw in 200 is about the default error of the estimate.
COARSE_STEP = 0.01
COARSE_SHARE = 0.005


@dataclass(frozen=True)
class Unconstrainer:
    """The map of one transformed variable, given the draws of all free variables by name."""

    block: Block
    transform: Transform
    draws: Mapping[str, Array]
    draws_per_chain: int

    def values(self, stored: Array | None) -> tuple[Array, list[Finding]]:
        """The unconstrained draws and any warning. Stored ones serve if they are the same draws."""
        if stored is not None and np.isfinite(stored).all() and not self._strays(stored).any():
            return stored, []
        name, given = self.block.name, self.draws[self.block.name]
        values = self.transform.forward(given, self.draws)
        if not np.isfinite(values).all():
            raise EvidenceError(self._describe_lost(values))
        if (strays := self._strays(values)).any():
            raise EvidenceError(
                f"'{name}' does not come back from its transform in "
                f"{describe_rows(strays, self.draws_per_chain)}: the draws are outside its "
                "support, or the transform's forward and backward are not inverses. Pass the "
                "model that was sampled, and check any transform of your own."
            )
        return values, self._precision_warnings(values)

    def _strays(self, values: Array) -> Array:
        """Where mapping ``values`` back does not give the user's draws."""
        given = self.draws[self.block.name]
        restored = self.transform.backward(values, self.draws)
        # Loose enough for draws that were ever float32; a wrong map is off by the whole spread.
        scale = np.abs(given).max(axis=tuple(range(1, given.ndim)), keepdims=True, initial=0)
        tolerance = 1e-5 * scale + 1e-3 * given.std(axis=0, dtype=float)
        return np.asarray(~(np.abs(restored - given) <= tolerance))

    def _nudged(self) -> Array:
        """The unconstrained values of draws moved inward by the least step that a float allows."""
        given = self.draws[self.block.name]
        given = given if given.dtype.kind == "f" else given.astype(float)
        centre = given.mean(axis=0).astype(given.dtype)
        return self.transform.forward(np.nextafter(given, centre), self.draws)

    def _describe_lost(self, values: Array) -> str:
        lost = ~np.isfinite(values)
        where = describe_rows(lost, self.draws_per_chain)
        rows = any_by_row(lost)
        if np.isfinite(self._nudged()[rows]).all() or not np.isnan(values).any():
            return (
                f"'{self.block.name}' lies exactly on the edge of its support in {where}, where "
                "rounding has erased its unconstrained value. Dropping such draws would drop real "
                f"mass, so {STORE_UNCONSTRAINED}."
            )
        return outside_support(self.block.name, where)

    def _precision_warnings(self, values: Array) -> list[Finding]:
        step = np.abs(self._nudged() - values)
        spread = values.std(axis=0)
        share = any_by_row((step > COARSE_STEP * spread) & (spread > 0)).mean()
        if share < COARSE_SHARE:
            return []
        return [
            Finding.warning(
                "rounded-draws",
                f"In {share:.1%} of the draws '{self.block.name}' is so near the edge of its "
                "support that rounding has blurred its unconstrained value. To keep it, "
                f"{STORE_UNCONSTRAINED}.",
            )
        ]


def outside_support(name: str, where: str) -> str:
    return (
        f"'{name}' is outside its support in {where}, so these are not draws of this model. Pass "
        "the model that was sampled, with the data it had then, and its draws unaltered."
    )
