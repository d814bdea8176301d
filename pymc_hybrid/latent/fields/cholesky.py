"""Cholesky factors of banded precisions with a dense border, at several θ."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from pymc_hybrid.core.problem import Array
from pymc_hybrid.latent.fields.design import Precision


@dataclass(frozen=True, eq=False)
class Cholesky:
    """L = [[band, 0], [crossᵀ, corner]], with L Lᵀ the precision. It is NaN if there is none."""

    band: Array
    cross: Array
    corner: Array

    @classmethod
    def of(cls, precision: Precision) -> "Cholesky":
        band = np.empty_like(precision.band)
        for row, matrix in enumerate(precision.band if band.size else ()):
            factor, failure = lapack.dpbtrf(matrix, lower=True)
            band[row] = np.nan if failure else factor
        cross = _solve_banded(band, precision.cross, "N")
        corner = precision.corner - cross.mT @ cross
        for row, matrix in enumerate(corner if corner.size else ()):
            factor, failure = lapack.dpotrf(matrix, lower=True)
            corner[row] = np.nan if failure else factor
        return cls(band, cross, corner)

    @property
    def size(self) -> int:
        return self.band.shape[2] + self.corner.shape[2]

    @property
    def log_determinant(self) -> Array:
        return np.log(self.band[:, 0]).sum(axis=1) + np.log(self.corner.diagonal(0, 1, 2)).sum(
            axis=1
        )

    def whiten(self, values: Array) -> Array:
        """L⁻¹ times (θ, coordinate, k) values."""
        banded, border = np.split(values, [self.band.shape[2]], axis=1)
        banded = _solve_banded(self.band, banded, "N")
        border = _solve_dense(self.corner, border - self.cross.mT @ banded, transpose=False)
        return np.concatenate([banded, border], axis=1)

    def colour(self, values: Array) -> Array:
        """L⁻ᵀ times (θ, coordinate, k) values: standard normals become draws of the field."""
        banded, border = np.split(values, [self.band.shape[2]], axis=1)
        border = _solve_dense(self.corner, border, transpose=True)
        if border.size:
            banded = banded - self.cross @ border
        return np.concatenate([_solve_banded(self.band, banded, "T"), border], axis=1)

    def chain_moments(self) -> tuple[Array, Array]:
        """For a tridiagonal precision, each variance and each correlation with the next."""
        slopes = -self.band[:, 1] / self.band[:, 0]
        # xₜ = slopeₜ xₜ₊₁ + noise, so the variances solve a bidiagonal system.
        system = np.stack([np.ones_like(slopes), -(slopes**2)], axis=1)
        variances = _solve_banded(system, self.band[:, 0, :, None] ** -2, "T")[..., 0]
        return variances, slopes[:, :-1] * np.sqrt(variances[:, 1:] / variances[:, :-1])


def _solve_banded(factors: Array, values: Array, transpose: str) -> Array:
    if not values.size or factors.shape[1] == 1:
        return values / factors[:, 0, :, None]
    pairs = zip(factors, values, strict=True)
    return np.stack([lapack.dtbtrs(a, b, uplo="L", trans=transpose)[0] for a, b in pairs])


def _solve_dense(factors: Array, values: Array, *, transpose: bool) -> Array:
    if not values.size:
        return values
    pairs = zip(factors, values, strict=True)
    # The transpose of a C array is an upper triangular Fortran one, which needs no copy.
    return np.stack([lapack.dtrtrs(a.T, b, trans=int(not transpose))[0] for a, b in pairs])
