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
# Groups and chains have far less noise than a general field, which is worth leaving this many more
# parameters to the outer integral.
CHEAP_HYPERPARAMETERS = 5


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
        is_product = op_name(node) in ("Mul", "TrueDiv", "Dot")
        if is_product and any(one & arrays and other - one for one in read for other in read):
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
    # Only a Gaussian likelihood makes the whole field both exact and cheap.
    head_start = 0 if field and fields.is_gaussian(field) else CHEAP_HYPERPARAMETERS
    candidates: list[tuple[list[Block], float, Callable[[list[Block]], Structure | None]]] = [
        (grouped, head_start, partial(read_factors, terms)),
        # Without its fixed effects a field may be a plain chain.
        (field[:1] if len(field) > 1 else [], head_start, fields.read),
        (field, 0.5, fields.read),
    ]
    for chosen, _, read in sorted(candidates, key=lambda c: -sum(map(length, c[0])) - c[1]):
        if chosen and (structure := read(chosen)):
            yield structure
