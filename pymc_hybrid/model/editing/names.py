"""The names that users pass for variables, and the error for one that is unknown."""

import difflib
from collections.abc import Iterable
from typing import Any

from pytensor.graph import Variable

from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.model.editing.variants import Element, Fit

MAX_LISTED = 12


def name_of(given: Any) -> str:
    """A variable's name, whether it is given by that or as itself."""
    return str(given.name if isinstance(given, Variable) else given)


def names_of(given: Any) -> list[str]:
    """The distinct names in a list, or a single one."""
    is_list = isinstance(given, Iterable) and not isinstance(given, str | Variable)
    return list(dict.fromkeys(map(name_of, given if is_list else [given])))


def elements_of(fit: Fit, argument: str, name: str) -> dict[str, Element]:
    """Those of a free variable, or the single one that is named, by their own names."""
    if found := {label: at for label, at in fit.elements.items() if name in (label, at[0])}:
        return found
    free = (rv.name for rv in fit.model.free_RVs)
    raise unknown_name(argument, name, "a free variable or an element of one", free)


def unknown_name(argument: str, name: str, kind: str, known: Iterable[str]) -> EvidenceError:
    """The error for a name that is not among the ``known`` ones, which it lists nearest first."""
    known = list(known)
    nearest = difflib.get_close_matches(name, known, n=MAX_LISTED, cutoff=0)
    listed = ", ".join(map(repr, nearest)) + (", ..." if len(known) > len(nearest) else "")
    remedy = f"Choose from {listed}." if known else "The model has none."
    return EvidenceError(f"`{argument}` names {name!r}, which is not {kind}. {remedy}")
