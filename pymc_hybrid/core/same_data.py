"""Whether several results are densities of the same observations, on the same scale."""

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Any

from pymc_hybrid.core.data_scale import find_relation
from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.fingerprint import count_observations
from pymc_hybrid.core.problem import Provenance

# In nats, and in nats for each observation: a Jacobian worked out from rounded data is no closer.
TOLERANCE, TOLERANCE_EACH = 0.005, 1e-5

Provenances = Mapping[Any, Provenance]


def refuse_different_data(provenances: Provenances) -> None:
    """Refuse results whose observed values differ, unless a Jacobian accounts for that."""
    for a, b in _pairs(provenances):
        first, second = provenances[a], provenances[b]
        counts = [count_observations(each.data_fingerprint) for each in (first, second)]
        has_jacobian = first.log_jacobian is not None or second.log_jacobian is not None
        is_same = first.data_fingerprint == second.data_fingerprint
        if is_same or (has_jacobian and counts[0] == counts[1]):
            continue
        remedy = _what_to_pass(provenances, a, b) or (
            "Evidences are comparable only for the same observations on the same scale, so look "
            "for dropped rows, and refit. For a transformed response, pass its log_jacobian to "
            "compute_log_evidence. If the data differ only in their coding, pass "
            "allow_different_data=True."
        )
        raise EvidenceError(
            f"The models were fitted to different observed data: {a!r} ({counts[0]} values) "
            f"against {b!r} ({counts[1]} values). {remedy}"
        )


def wrong_jacobians(provenances: Provenances) -> Iterator[tuple[Finding, frozenset[Any]]]:
    """Yield a warning, with its two models, if Jacobians plainly do not match the data."""
    for a, b in _pairs(provenances):
        first, second = provenances[a], provenances[b]
        given = (second.log_jacobian or 0.0) - (first.log_jacobian or 0.0)
        if first.data_fingerprint == second.data_fingerprint:
            needed, remedy = 0.0, "Their observed values are the same, so give both the same one."
        elif forward := find_relation(first.data_summary, second.data_summary):
            needed, remedy = forward.log_jacobian, _what_to_pass(provenances, a, b)
        elif backward := find_relation(second.data_summary, first.data_summary):
            needed, remedy = -backward.log_jacobian, _what_to_pass(provenances, a, b)
        else:
            continue
        if abs(given - needed) > TOLERANCE + TOLERANCE_EACH * count_observations(
            first.data_fingerprint
        ):
            finding = Finding.warning(
                "wrong-jacobian",
                f"The log Jacobians of {b!r} and {a!r} differ by {given:.4f}, but their data call "
                f"for {needed:.4f}, so the Bayes factor is off by the gap. {remedy}",
            )
            yield finding, frozenset((a, b))


def _pairs(provenances: Provenances) -> Iterator[tuple[Any, Any]]:
    # Plain arrays carry no fingerprint, and so can be compared with anything.
    distinct: dict[tuple[str, float | None], Any] = {}
    for name, each in provenances.items():
        if each.data_fingerprint:
            distinct.setdefault((each.data_fingerprint, each.log_jacobian), name)
    return combinations(distinct.values(), 2)


def _what_to_pass(provenances: Provenances, a: Any, b: Any) -> str:
    for original, changed in ((a, b), (b, a)):
        summaries = provenances[original].data_summary, provenances[changed].data_summary
        if relation := find_relation(*summaries):
            return (
                f"If those of {original!r} are y, those of {changed!r} are {relation.formula}. "
                f"Compute the evidence of {changed!r} with log_jacobian={relation.argument}, which "
                f"sums to {relation.log_jacobian:.4f}."
            )
    return ""
