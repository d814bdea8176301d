"""Whether the evidences of several models are densities of the same data, on the same scale."""

import re
from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Any, NamedTuple

from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.fingerprint import count_observations
from pymc_hybrid.result.evidence import Evidence

Results = Mapping[Any, Evidence]

# Results stored before `unknown_constants` existed name their Potentials in this note alone.
_POTENTIAL_NOTE = re.compile(r"The Potential (.*) counts as part of the likelihood")


class Doubt(NamedTuple):
    """A reason not to trust a comparison, and the models whose rows it makes unreliable."""

    finding: Finding
    models: frozenset[Any]


def check_comparable(
    results: Results, *, allow_different_data: bool, allow_unknown_constants: bool
) -> list[Doubt]:
    """Refuse models of different data, and return what else may keep a ratio from being right."""
    doubts = list(_unshared_improper_priors(results))
    if not allow_different_data:
        _refuse_different_data(results)
        doubts += _reordered_data(results)
    if not allow_unknown_constants:
        doubts += _unshared_constants(results)
    return doubts


def _refuse_different_data(results: Results) -> None:
    # Plain arrays carry no fingerprint, and so can be compared with anything.
    models_by_data: dict[str, list[str]] = {}
    for name, result in results.items():
        if fingerprint := result._record.provenance.data_fingerprint:
            models_by_data.setdefault(fingerprint, []).append(repr(name))
    if len(models_by_data) > 1:
        groups = " against ".join(
            f"{', '.join(names)} ({count_observations(fingerprint)} values)"
            for fingerprint, names in models_by_data.items()
        )
        raise EvidenceError(
            f"The models were fitted to different observed data: {groups}. Evidences are "
            "comparable only for the same observations on the same scale, so look for dropped rows "
            "or a transformed response, and refit. If the data differ only in their coding, pass "
            "allow_different_data=True."
        )


def _reordered_data(results: Results) -> Iterator[Doubt]:
    orders = {name: set(each._record.provenance.data_orders) for name, each in results.items()}
    known = [name for name in orders if orders[name]]
    pairs = [(a, b) for a, b in combinations(known, 2) if orders[a].isdisjoint(orders[b])]
    if pairs:
        first, second = pairs[0]
        finding = Finding.warning(
            "reordered-data",
            f"The observed values of {first!r} and {second!r} agree only after sorting. They may "
            "be different outcomes with the same counts, and then the Bayes factor means nothing. "
            "If they are the same rows in another order, pass allow_different_data=True.",
        )
        yield Doubt(finding, frozenset(name for pair in pairs for name in pair))


def _unshared_improper_priors(results: Results) -> Iterator[Doubt]:
    priors = {name: _improper_priors(result) for name, result in results.items()}
    shared = set.intersection(*priors.values())
    unshared = {name: sorted(own - shared) for name, own in priors.items() if own - shared}
    if unshared:
        found = "; ".join(
            f"{name!r} on {', '.join(variable for variable, _ in own)}"
            for name, own in unshared.items()
        )
        finding = Finding.warning(
            "unshared-improper-prior",
            "Some models have an improper prior that the others do not share by name and size "
            f"({found}). Its arbitrary constant does not cancel, so the Bayes factors are "
            "arbitrary too. Give those variables proper priors.",
        )
        yield Doubt(finding, frozenset(unshared))


def _improper_priors(result: Evidence) -> set[tuple[str, int]]:
    # The size matters: a flat prior on three coefficients has one more constant than on two.
    coordinates = result._record.sample.names
    return {
        (variable, sum(each == variable or each.startswith(f"{variable}[") for each in coordinates))
        for variable in result._record.provenance.improper_priors
    }


def _unshared_constants(results: Results) -> Iterator[Doubt]:
    terms = {name: _unknown_constants(result) for name, result in results.items()}

    def is_shared(term: str) -> bool:
        formulas = {own.get(term) for own in terms.values()}
        return None not in formulas and len(formulas - {""}) <= 1  # "" matches any formula.

    unshared = {name: [term for term in own if not is_shared(term)] for name, own in terms.items()}
    if unshared := {name: own for name, own in unshared.items() if own}:
        found = "; ".join(
            f"{name!r} has the {', the '.join(own)}" for name, own in unshared.items()
        )
        finding = Finding.warning(
            "unshared-constant",
            "Some models have a term whose normalising constant is unknown, and that the others do "
            f"not share by name and formula ({found}). The Bayes factors are off by any constant "
            "that it leaves out. Write it as a distribution, or pass allow_unknown_constants=True "
            "if it is complete.",
        )
        yield Doubt(finding, frozenset(unshared))


def _unknown_constants(result: Evidence) -> dict[str, str]:
    if recorded := result._record.provenance.unknown_constants:
        return dict(recorded)
    noted = (found[1] for note in result.notes if (found := _POTENTIAL_NOTE.match(note)))
    return {f"Potential {name}": "" for names in noted for name in names.split(", ")}
