"""Find variables whose elements fall into independent groups, or form a discrete chain."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy import sparse

from pymc_hybrid.core.structure import MAX_GROUP_SIZE, Factors, label_groups
from pymc_hybrid.model.evaluation.graphs import Graph
from pymc_hybrid.model.layout import Block
from pymc_hybrid.model.structure.conditioning import TwoStages
from pymc_hybrid.model.structure.dependence import QUADRATIC, Pattern, degrees
from pymc_hybrid.model.structure.terms import MIN_LENGTH, Terms, columns_of, length
from pymc_hybrid.model.structure.trace import Trace


def choose_grouped(terms: Terms) -> list[Block]:
    """All the discrete variables, and then each array that leaves the groups apart and small."""

    @cache
    def scope(block: Block) -> Pattern:
        patterns = terms.dependence.patterns(terms.inputs([block])[0], terms.all)
        is_full = any(pattern is None for pattern in patterns)
        return None if is_full else sparse.vstack(patterns, format="csr")

    chosen = terms.longest_first(discrete=True)
    if any(scope(block) is None for block in chosen):
        return []
    for block in terms.longest_first(discrete=False):
        if length(block) >= MIN_LENGTH and scope(block) is not None:
            scopes = sparse.hstack([scope(b) for b in (*chosen, block)], format="csr")
            sizes = np.bincount(label_groups(scopes))
            if len(sizes) >= MIN_LENGTH and sizes.max() <= MAX_GROUP_SIZE:
                chosen.append(block)
    return chosen


def read_factors(terms: Terms, blocks: Sequence[Block]) -> Factors:
    inputs = terms.inputs(blocks)
    entered, offsets = terms.split(blocks)
    by_input = [terms.dependence.patterns(variable, entered) for variable in inputs]
    scopes = [sparse.hstack(row, format="csr") for row in zip(*by_input, strict=True)]

    # Terms that read the same coordinates, as a prior and its likelihood may, are added up early.
    alike: dict[object, tuple[sparse.csr_array, list[Variable]]] = {}
    for term, scope in zip(entered, scopes, strict=True):
        scope.sort_indices()
        key = terms.trace.shape(term), scope.indptr.tobytes(), scope.indices.tobytes()
        alike.setdefault(key, (scope, []))[1].append(term)
    sums = [pt.add(*same) if len(same) > 1 else same[0] for _, same in alike.values()]
    point = [block.take(terms.draws[-1:]) for block in terms.blocks]
    trace = Trace(Graph(terms.trace.graph.inputs, [*sums, *offsets]), point)

    gaussian = _choose_gaussian(terms, blocks, entered)
    return Factors(
        latent=columns_of(blocks),
        scopes=sparse.vstack([scope for scope, _ in alike.values()], format="csr"),
        gaussian=np.repeat([block in gaussian for block in blocks], list(map(length, blocks))),
        terms=TwoStages(trace, terms.blocks, inputs, [(sums, inputs)], offsets),
    )


def _choose_gaussian(terms: Terms, blocks: Sequence[Block], entered: list[Variable]) -> list[Block]:
    chosen: list[Block] = []
    for block in blocks:
        found = degrees(terms.trace, terms.inputs([*chosen, block]))
        if not block.discrete and all(found.get(term, 0) <= QUADRATIC for term in entered):
            chosen.append(block)
    return chosen
