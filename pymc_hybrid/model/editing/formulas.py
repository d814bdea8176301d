"""The terms of a Bambi model's formula, and the variables that stand for them."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable


class FormulaTerm(NamedTuple):
    name: str  # As in the formula, with its parameter's prefix if that is not the mean.
    variable: str  # Setting this to zero drops the term.
    parameter: str
    predictors: frozenset[str]
    groups: frozenset[str]  # Empty for a common term.

    def needs(self, other: "FormulaTerm") -> bool:
        """Whether ``other`` is marginal to this term, so must be in any model that has it.

        An interaction needs its parts. A varying slope needs the common slope, and the varying
        intercept of the same groups.
        """
        is_related = other.parameter == self.parameter and other.groups in (self.groups, set())
        return other != self and is_related and other.predictors <= self.predictors


def formula_terms(backend: Any) -> list[FormulaTerm]:
    """Every term that has parameters, but for the common intercepts."""
    return list(_read_terms(backend))


def _read_terms(backend: Any) -> Iterator[FormulaTerm]:
    for parameter, built in backend.distributional_components.items():
        parts = built.component
        for term in (*parts.common_terms.values(), *parts.hsgp_terms.values()):
            yield FormulaTerm(term.name, _label(term), parameter, _factors(term.term), frozenset())
        for term in parts.group_specific_terms.values():
            predictors, groups = _factors(term.term.expr), _factors(term.term.factor)
            yield FormulaTerm(term.name, _label(term), parameter, predictors, groups)


def uncentring_shifts(backend: Any, variables: Mapping[str, Variable]) -> dict[str, Variable]:
    """By how much each sampled intercept, that of centred predictors, exceeds the reported one."""
    shifts = {}
    for built in backend.distributional_components.values() if backend else ():
        if built.design_matrix_without_intercept is None:
            continue
        intercept = _label(built.component.intercept_term)
        shift = pt.zeros(())
        for term in built.component.common_terms.values():
            slopes, means = variables[_label(term)], np.mean(term.data, axis=0)
            has_levels = slopes.ndim > variables[intercept].ndim
            shift += pt.dot(means.ravel(), slopes) if has_levels else means.item() * slopes
        shifts[intercept] = shift
    return shifts


def _label(term: Any) -> str:
    return str(term.alias or term.name)


def _factors(term: Any) -> frozenset[str]:
    return frozenset(str(component.name) for component in getattr(term, "components", ()))
