"""What is known of how a log density is put together.

The coordinates are split into *latent* ones, x, and the rest, the *hyperparameters* θ. Each class
here describes the density as a function of x for given θ. Such a description is a claim, which its
user checks against the density itself. Like a density, it survives cloudpickle.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

Array = NDArray[Any]

# The curvature of a group with k coordinates costs k² evaluations, and its lattice ever more.
MAX_GROUP_SIZE = 8


class Conditional(NamedTuple):
    """Part of a log density at n values of θ, with all that depends on θ alone worked out."""

    offset: Array  # (n,), the terms that no latent coordinate enters
    # Takes (m,) rows of θ and (m, k, inputs) values, k for each row, to (m, k, outputs).
    function: Callable[[Array, Array], Array]


# Takes (n, d) points, whose latent coordinates it ignores.
Conditioner = Callable[[Array], Conditional]


@dataclass(frozen=True, eq=False, kw_only=True)
class Factors:
    """The log density as an offset plus terms that each read a few latent coordinates."""

    latent: Array  # The columns of x.
    scopes: sparse.csr_array  # (term, latent), true where the term reads the coordinate
    gaussian: Array  # (latent,), some coordinates in which all terms are jointly quadratic
    terms: Conditioner  # From x to the terms.


@dataclass(frozen=True, eq=False, kw_only=True)
class Field:
    """The log density as an offset plus Σ φᵢ(ηᵢ), where the predictors η are affine in x.

    Each φᵢ is a *site*. A Gaussian prior is a set of quadratic sites.
    """

    latent: Array  # The columns of x.
    # For a coordinate that the model accumulates, the one before it in the sum; otherwise −1.
    previous: Array
    # (site, latent), true where the predictor may read that partial sum of x.
    scopes: sparse.csr_array
    quadratic: Array  # (site,) bool; these sites come first.
    predictors: Conditioner  # From x to η.
    quadratic_sites: Conditioner  # From the quadratic sites' η to their φ; it holds the offset.
    other_sites: Conditioner  # The same for the other sites.


Structure = Factors | Field


def label_groups(scopes: sparse.csr_array) -> Array:
    """Number the sets of coordinates that no term ties to one another, and give each its number."""
    terms_and_coordinates = sparse.block_array([[None, scopes.T], [scopes, None]], format="csr")
    labels = connected_components(terms_and_coordinates, directed=False)[1]
    return np.unique(labels[: scopes.shape[1]], return_inverse=True)[1]
