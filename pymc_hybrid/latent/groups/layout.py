"""Arrange latent coordinates by group and by the way in which they are integrated."""

import numpy as np

from pymc_hybrid.core.problem import Array
from pymc_hybrid.latent.groups.curvature import Normals

# Beyond the draws a linear prediction is a guess, so θ is held to this many standard deviations.
PREDICTION_RANGE = 3.0


class Slots:
    """Some latent coordinates as a (slot, group) table. A group with fewer has empty slots."""

    def __init__(self, labels: Array, is_member: Array) -> None:
        self.members = np.flatnonzero(is_member)
        self.members = self.members[labels[self.members].argsort(kind="stable")]
        self._groups = labels[self.members]
        self._slots = np.arange(len(self.members)) - self._groups.searchsorted(self._groups)
        self.size = int(self._slots.max(initial=-1)) + 1
        self.is_empty = np.ones((self.size, labels.max() + 1), bool)
        self.is_empty[self._slots, self._groups] = False
        # Copying through slices is several times faster, and they fit the usual layouts.
        self._copies = [
            (_as_slice(self.members[used]), _as_slice(self._groups[used]))
            for used in (self._slots == slot for slot in range(self.size))
        ]

    def read(self, latents: Array, fill: Array | float = 0.0) -> Array:
        """Take (n, latent) values to (slot, n, group)."""
        table = np.empty((self.size, len(latents), self.is_empty.shape[1]))
        table[...] = fill
        for slot, (members, groups) in enumerate(self._copies):
            table[slot][:, groups] = latents[:, members]
        return table

    def write(self, table: Array, latents: Array) -> None:
        """Put (slot, m, node, group) values into (m, node, latent)."""
        for slot, (members, groups) in enumerate(self._copies):
            latents[..., members] = table[slot][..., groups]

    def log_filler(self, table: Array) -> Array | float:
        """A standard normal density in the empty slots, whose integral changes nothing."""
        if not self.is_empty.any():
            return 0.0
        terms = -0.5 * (table**2 + np.log(2 * np.pi))
        return np.where(self.is_empty[:, None, None], terms, 0).sum(axis=0)


def _as_slice(index: Array) -> Array | slice:
    step = index[1] - index[0] if len(index) > 1 else 1
    is_even = step > 0 and (np.diff(index) == step).all()
    return slice(index[0], index[-1] + 1, step) if is_even else index


class FirstGuess:
    """Each group's normal, from a regression of its draws on those of θ."""

    def __init__(self, hyper: Array, table: Array, is_empty: Array) -> None:
        self._centre, self._scale = hyper.mean(axis=0), hyper.std(axis=0) + np.finfo(float).tiny
        design = self._design(hyper)
        # The ridge keeps a short or stuck run from giving wild slopes.
        ridge = np.diag([0, *[hyper.shape[1] + 1] * hyper.shape[1]])
        self._slopes = np.linalg.solve(design.T @ design + ridge, design.T) @ table
        residuals = table - design @ self._slopes
        covariance = np.einsum("ing,jng->gij", residuals, residuals) / len(hyper)
        variances = np.einsum("gii->gi", covariance)
        is_unknown = is_empty.T | (variances <= 1e-20 * (table**2).mean(axis=1).T)
        variances[...] = np.where(is_unknown, 1, 1.05 * variances)
        upper = np.linalg.cholesky(covariance[:, ::-1, ::-1])[:, ::-1, ::-1]
        self._root = np.ascontiguousarray(np.moveaxis(upper, 0, -1)[:, :, None])

    def _design(self, hyper: Array) -> Array:
        standard = ((hyper - self._centre) / self._scale).clip(-PREDICTION_RANGE, PREDICTION_RANGE)
        return np.column_stack([np.ones(len(hyper)), standard])

    def __call__(self, hyper: Array) -> Normals:
        return Normals(self._design(hyper) @ self._slopes, self._root.repeat(len(hyper), axis=2))
