"""Whether the evidences of several models are densities of the same data, on the same scale."""

import re
from collections.abc import Iterator, Mapping
from itertools import combinations, starmap
from typing import Any, NamedTuple

from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.same_data import refuse_different_data, wrong_jacobians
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
        provenances = {name: each._record.provenance for name, each in results.items()}
        refuse_different_data(provenances)
        doubts += starmap(Doubt, wrong_jacobians(provenances))
        doubts += _reordered_data(results)
    if not allow_unknown_constants:
        doubts += _unshared_constants(results)
    return doubts


def _reordered_data(results: Results) -> Iterator[Doubt]:
    known = {name: each._record.provenance for name, each in results.items()}
    pairs = [
        (a, b)
        for (a, first), (b, second) in combinations(known.items(), 2)
        if first.data_fingerprint == second.data_fingerprint
        and first.data_orders
        and second.data_orders
        and set(first.data_orders).isdisjoint(second.data_orders)
    ]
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
