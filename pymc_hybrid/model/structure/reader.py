"""Decide whether a model may have latent variables, and offer the ways to integrate them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

import pymc as pm
from pytensor.graph.traversal import toposort

from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.structure import Structure
from pymc_hybrid.model.evaluation.graphs import Graph
from pymc_hybrid.model.layout import Block
from pymc_hybrid.model.model_graphs import ModelGraphs
from pymc_hybrid.model.structure.factors import choose_grouped, read_factors
from pymc_hybrid.model.structure.field import FieldReader
from pymc_hybrid.model.structure.terms import MIN_LENGTH, Terms, length
from pymc_hybrid.model.structure.trace import op_name

# Without a hierarchy, transport maps do as well as anything up to about this many coefficients.
MIN_LENGTH_WITHOUT_HIERARCHY = 50


def structure_reader(
    model: pm.Model, graphs: ModelGraphs, draws: Array
) -> Callable[[], Iterable[Structure]]:
    """A ``Problem.structure``. It does its work when it is called; ``draws`` is (n, d)."""
    program = graphs.log_density()
    if program.has_black_box or not _may_have_latents(model, graphs.blocks):
        return tuple
    return partial(_read, program.graph, graphs.blocks, draws)


def _may_have_latents(model: pm.Model, blocks: Sequence[Block]) -> bool:
    """Whether a variable is discrete or long, or is an array that other variables scale."""
    if any(b.discrete or length(b) >= MIN_LENGTH_WITHOUT_HIERARCHY for b in blocks):
        return True
    free = dict(zip(model.free_RVs, blocks, strict=True))
    arrays = {rv for rv, block in free.items() if length(block) >= MIN_LENGTH}
    sources = {rv: {rv} for rv in free}
    for node in toposort([*model.basic_RVs, *model.potentials]) if arrays else ():
        read = [sources[v] for v in node.inputs if sources.get(v)]
        if read and not arrays.isdisjoint(node.outputs):
            return True
        if op_name(node) in ("Mul", "TrueDiv", "Dot") and len(read) > 1:
            if any(one & arrays and other - one for one in read for other in read):
                return True
        if not op_name(node).startswith("Shape"):
            sources |= {v: set().union(*read) for v in node.outputs if v not in free}
    return False


def _read(graph: Graph, blocks: Sequence[Block], draws: Array) -> Iterator[Structure]:
    terms = Terms(graph, blocks, draws)
    grouped = choose_grouped(terms)
    fields = FieldReader(terms)
    field = [] if any(block.discrete for block in blocks) else fields.choose()
    if not field or length(field[0]) < MIN_LENGTH:
        field = []
    n_grouped, n_field = sum(map(length, grouped)), sum(map(length, field))

    def as_groups() -> Structure | None:
        return read_factors(terms, grouped) if grouped else None

    def as_field() -> Structure | None:
        return fields.read(field) if field else None

    def as_chain() -> Structure | None:
        return fields.read(field[:1]) if len(field) > 1 else None

    if field and n_field >= n_grouped and fields.is_gaussian(field):
        order = [as_field, as_groups]
    else:
        order = [as_groups, as_chain, as_field]
    yield from filter(None, (read() for read in order))
