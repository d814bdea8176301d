"""Whether the evidences of several models are densities of the same data, on the same scale."""

import re
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.fingerprint import count_observations
from pymc_hybrid.core.problem import Array, Provenance
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.result import Record

# The relative error of data that were once in single precision.
ROUNDING_ERROR = 1e-5

# Results stored before `unknown_constants` existed name their Potentials in this note alone.
_POTENTIAL_NOTE = re.compile(r"The Potential (.*) counts as part of the likelihood")

Provenances = Mapping[Any, Provenance]
# Each reason not to trust a comparison, with the models whose rows it makes unreliable.
Doubts = dict[Finding, set[Any]]


def check_comparable(
    records: Mapping[Any, Record], *, allow_different_data: bool, allow_unknown_constants: bool
) -> Doubts:
    """Refuse models of different data, and return what else may keep a ratio from being right."""
    known = {name: record.provenance for name, record in records.items()}
    doubts = check_improper_priors(known, {name: r.sample.names for name, r in records.items()})
    if not allow_different_data:
        notes = {name: record.notes for name, record in records.items()}
        doubts |= check_same_data(known, notes) | check_order(known)
    if not allow_unknown_constants:
        doubts |= _check_constants(records)
    return doubts


def check_same_data(
    known: Provenances, notes: Mapping[Any, Sequence[Finding]] | None = None
) -> Doubts:
    """Refuse observed values that differ with no Jacobian, and doubt a Jacobian that is wrong."""
    distinct: dict[tuple[str, float | None], Any] = {}
    for name, each in known.items():
        if each.data_fingerprint:  # Plain arrays have none, and so compare with anything.
            distinct.setdefault((each.data_fingerprint, each.log_jacobian), name)
    doubts = {}
    for a, b in combinations(distinct.values(), 2):
        first, second = known[a], known[b]
        n_first, n_second = (count_observations(known[name].data_fingerprint) for name in (a, b))
        needed, remedy = _needed_jacobian(known, a, b)
        has_jacobian = first.log_jacobian is not None or second.log_jacobian is not None
        if notes and n_first != n_second:
            larger = notes[a if n_first > n_second else b]
            remedy = next((n.message for n in larger if n.code == "imputed-predictor"), remedy)
        if not has_jacobian or n_first != n_second:
            raise EvidenceError(
                f"The models were fitted to different observed data: {a!r} ({n_first} values) "
                f"against {b!r} ({n_second} values). {remedy}"
            )
        given = (second.log_jacobian or 0.0) - (first.log_jacobian or 0.0)
        # A Jacobian that is off by less than the default error does no harm.
        tolerance = Settings.target_mcse + ROUNDING_ERROR * n_first
        if needed is not None and abs(given - needed) > tolerance:
            message = (
                f"The log Jacobians of {b!r} and {a!r} differ by {given:.4f}, but their data call "
                f"for {needed:.4f}, so the Bayes factor is off by the gap. {remedy}"
            )
            doubts[Finding.warning("wrong-jacobian", message)] = {a, b}
    return doubts


def _needed_jacobian(known: Provenances, a: Any, b: Any) -> tuple[float | None, str]:
    """The log Jacobian of b less that of a, if their data show it, and what the user should do."""
    if known[a].data_fingerprint == known[b].data_fingerprint:
        return 0.0, "Their observed values are the same, so give both the same one."
    for original, changed, sign in ((a, b, 1), (b, a, -1)):
        if relation := find_relation(known[original].data_summary, known[changed].data_summary):
            return sign * relation.log_jacobian, (
                f"If those of {original!r} are y, those of {changed!r} are {relation.formula}. "
                f"Compute the evidence of {changed!r} with log_jacobian={relation.argument}, which "
                f"sums to {relation.log_jacobian:.4f}."
            )
    return None, (
        "Evidences are comparable only for the same observations on the same scale, so look for "
        "dropped rows, and refit. For a transformed response, pass its log_jacobian to "
        "compute_log_evidence. If the data differ only in their coding, pass "
        "allow_different_data=True."
    )


class Relation(NamedTuple):
    """How one model's observations come from another's, which are called y."""

    formula: str  # The transformed data.
    argument: str  # What to pass as `log_jacobian`.
    log_jacobian: float


def find_relation(original: tuple[float, ...], transformed: tuple[float, ...]) -> Relation | None:
    """Say whether the second summary is of a rescaling of the first one's data, or of their log."""
    if not original or not transformed or original[0] != transformed[0]:
        return None
    (n, log_sum, *quantiles), new = original, np.array(transformed[2:])
    old = np.array(quantiles)
    if slope := _slope(old, new):
        argument = f"len(y) * np.log({abs(slope):.6g})"
        return Relation(f"{slope:.6g} * y, plus any constant", argument, n * np.log(abs(slope)))
    if old[0] > 0 and (slope := _slope(np.log(old), new)):
        total = n * np.log(abs(slope)) - log_sum
        if abs(slope - 1) < ROUNDING_ERROR:
            return Relation("log(y)", "-np.log(y)", total)
        return Relation(f"{slope:.6g} * log(y)", f"np.log({abs(slope):.6g} / y)", total)
    return None


def _slope(old: Array, new: Array) -> float:
    """Return b if new = a + b × old, and otherwise 0."""
    if len(np.unique(old)) < 3:  # Any two values are a rescaling of any two others.
        return 0.0
    for ordered in (new, new[::-1]):
        slope = (ordered[-1] - ordered[0]) / (old[-1] - old[0])
        gaps = ordered - ordered[0] - slope * (old - old[0])
        if np.abs(gaps).max() <= ROUNDING_ERROR * np.ptp(new):
            return float(slope)
    return 0.0


def check_order(known: Provenances) -> Doubts:
    pairs = [
        (a, b)
        for (a, first), (b, second) in combinations(known.items(), 2)
        if first.data_fingerprint == second.data_fingerprint
        and first.data_orders
        and second.data_orders
        and set(first.data_orders).isdisjoint(second.data_orders)
    ]
    if not pairs:
        return {}
    message = (
        f"The observed values of {pairs[0][0]!r} and {pairs[0][1]!r} agree only after sorting. "
        "They may be different outcomes with the same counts, and then the Bayes factor means "
        "nothing. If they are the same rows in another order, pass allow_different_data=True."
    )
    return {Finding.warning("reordered-data", message): {name for pair in pairs for name in pair}}


def check_improper_priors(known: Provenances, coordinates: Mapping[Any, Sequence[str]]) -> Doubts:
    """Doubt those not shared by name, or by size among the models that have ``coordinates``."""

    # A flat prior on three coefficients has one more constant than on two.
    def size(variable: str, model: Any) -> int:
        names = coordinates.get(model, ())
        return sum(name == variable or name.startswith(f"{variable}[") for name in names)

    priors = {m: {v: size(v, m) for v in each.improper_priors} for m, each in known.items()}
    models, found = _unshared(priors)
    message = (
        "Some models have an improper prior that the others do not share by name and size "
        f"({found}). Its arbitrary constant does not cancel, so the Bayes factors are arbitrary "
        "too. Give those variables proper priors."
    )
    return {Finding.warning("unshared-improper-prior", message): models} if models else {}


def _check_constants(records: Mapping[Any, Record]) -> Doubts:
    models, found = _unshared({name: _unknown_constants(each) for name, each in records.items()})
    message = (
        "Some models have a term whose normalising constant is unknown, and that the others do not "
        f"share by name and formula ({found}). The Bayes factors are off by any constant that it "
        "leaves out. Write it as a distribution, or pass allow_unknown_constants=True if it is "
        "complete."
    )
    return {Finding.warning("unshared-constant", message): models} if models else {}


def _unknown_constants(record: Record) -> dict[str, str]:
    if recorded := record.provenance.unknown_constants:
        return dict(recorded)
    noted = (found[1] for note in record.notes if (found := _POTENTIAL_NOTE.match(note.message)))
    return {f"Potential {name}": "" for names in noted for name in names.split(", ")}


def _unshared(terms: Mapping[Any, Mapping[str, Any]]) -> tuple[set[Any], str]:
    """Name the models with a term that some other lacks, or has in another form, and list those."""

    def is_shared(term: str) -> bool:
        forms = {own.get(term) for own in terms.values()}
        return None not in forms and len(set(filter(None, forms))) <= 1  # An empty form is unknown.

    unshared = {name: [term for term in own if not is_shared(term)] for name, own in terms.items()}
    found = {name: f"{name!r} has {', '.join(own)}" for name, own in unshared.items() if own}
    return set(found), "; ".join(found.values())
