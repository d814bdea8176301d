"""Decide whether a model may have latent variables, and offer them as groups or as a field."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import toposort
from scipy import sparse

from pymc_hybrid.core.chains import thin
from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.structure import MAX_GROUP_SIZE, Factors, Field, Structure, label_groups
from pymc_hybrid.model.draws import N_PROBES, confirms
from pymc_hybrid.model.evaluation.graphs import Graph
from pymc_hybrid.model.graph_tools import op_name
from pymc_hybrid.model.layout import Block
from pymc_hybrid.model.model_graphs import ModelGraphs
from pymc_hybrid.model.structure.conditioning import TwoStages
from pymc_hybrid.model.structure.dependence import Degree, Pattern, Trace
from pymc_hybrid.model.structure.field import FieldReader
from pymc_hybrid.model.structure.terms import MIN_LENGTH, Terms, columns_of

# Without a hierarchy, transport maps do as well as anything up to about this many coefficients.
MIN_LENGTH_WITHOUT_HIERARCHY = 50
# Groups and chains have far less noise than a general field, which is worth leaving this many more
# parameters to the outer integral.
CHEAP_HYPERPARAMETERS = 5


def structure_reader(
    model: pm.Model, graphs: ModelGraphs, draws: Array
) -> Callable[[], Iterable[Structure]]:
    """A ``Problem.structure``. It does its work when it is called; ``draws`` is (n, d)."""
    program = graphs.log_density
    if program.has_black_box or not _may_have_latents(model, graphs.blocks):
        return tuple
    return partial(_structures, program.graph, graphs.blocks, draws)


def _may_have_latents(model: pm.Model, blocks: Sequence[Block]) -> bool:
    """Whether a variable is discrete or long, or is an array that other variables scale."""
    if any(b.discrete or b.size >= MIN_LENGTH_WITHOUT_HIERARCHY for b in blocks):
        return True
    free = dict(zip(model.free_RVs, blocks, strict=True))
    arrays = {rv for rv, block in free.items() if block.size >= MIN_LENGTH}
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


def _structures(graph: Graph, blocks: Sequence[Block], draws: Array) -> Iterator[Structure]:
    terms = Terms(graph, blocks, draws)
    grouped = choose_grouped(terms)
    fields = FieldReader(terms)
    field = fields.choose()
    if not field or field[0].size < MIN_LENGTH:
        field = []
    # Only a Gaussian likelihood makes the whole field both exact and cheap.
    head_start = 0 if field and fields.is_gaussian(field) else CHEAP_HYPERPARAMETERS
    if any(block.discrete for block in blocks):  # A sum leaves no discrete θ, and a field does.
        head_start = draws.shape[1]
    candidates: list[tuple[list[Block], float, Callable[[list[Block]], Structure | None]]] = [
        (grouped, head_start, partial(read_factors, terms)),
        # Without its fixed effects a field may be a plain chain.
        (field[:1] if len(field) > 1 else [], min(head_start, CHEAP_HYPERPARAMETERS), fields.read),
        (field, 0.5, fields.read),  # Half a coordinate only breaks a tie in its favour.
    ]
    for chosen, _, read in sorted(candidates, key=lambda c: -sum(b.size for b in c[0]) - c[1]):
        structure = read(chosen) if chosen else None
        if structure and (isinstance(structure, Factors) or _is_linear(structure, draws)):
            yield structure


def _is_linear(field: Field, draws: Array) -> bool:
    """Whether the sites agree with linear predictors, halfway between the latents of two draws."""
    points = thin(draws, N_PROBES)
    rows, latents = np.arange(len(points)), points[:, field.latent]
    others = np.roll(latents, 1, axis=0)
    line = np.stack([(latents + others) / 2, latents, others], axis=1)
    found = field.predictors(points).function(rows, line)
    pair = np.stack([found[:, 0], found[:, 1:].mean(axis=1)], axis=1)
    sites = zip((field.quadratic_sites, field.other_sites), (True, False), strict=True)
    terms = [
        each(points).function(rows, pair[..., field.quadratic == kind]) for each, kind in sites
    ]
    return confirms(*np.concatenate(terms, axis=2).sum(axis=2).T)


def choose_grouped(terms: Terms) -> list[Block]:
    """All the discrete variables, and then each array that leaves the groups apart and small."""

    @cache
    def scope(block: Block) -> Pattern:
        patterns = terms.trace.patterns(terms.inputs([block])[0], terms.all)
        is_full = any(pattern is None for pattern in patterns)
        return None if is_full else sparse.vstack(patterns, format="csr")

    chosen = terms.longest_first(discrete=True)
    if any(scope(block) is None for block in chosen):
        return []
    for block in terms.longest_first(discrete=False):
        if block.size >= MIN_LENGTH and scope(block) is not None:
            scopes = sparse.hstack([scope(b) for b in (*chosen, block)], format="csr")
            sizes = np.bincount(label_groups(scopes))
            if len(sizes) >= MIN_LENGTH and sizes.max() <= MAX_GROUP_SIZE:
                chosen.append(block)
    return chosen


def read_factors(terms: Terms, blocks: Sequence[Block]) -> Factors:
    inputs = terms.inputs(blocks)
    entered, offsets = terms.split(blocks)
    by_input = [terms.trace.patterns(variable, entered) for variable in inputs]
    scopes = [sparse.hstack(row, format="csr") for row in zip(*by_input, strict=True)]

    # Terms that read the same coordinates, as a prior and its likelihood may, are added up early.
    alike: dict[object, tuple[sparse.csr_array, list[Variable]]] = {}
    for term, scope in zip(entered, scopes, strict=True):
        scope.sort_indices()
        key = terms.trace.shape(term), scope.indptr.tobytes(), scope.indices.tobytes()
        alike.setdefault(key, (scope, []))[1].append(term)
    sums = [pt.add(*same) if len(same) > 1 else same[0] for _, same in alike.values()]
    trace = Trace(Graph(terms.trace.graph.inputs, [*sums, *offsets]), terms.point)

    gaussian = _choose_gaussian(terms, blocks, entered)
    return Factors(
        latent=columns_of(blocks),
        scopes=sparse.vstack([scope for scope, _ in alike.values()], format="csr"),
        gaussian=np.repeat([block in gaussian for block in blocks], [b.size for b in blocks]),
        terms=TwoStages(trace, terms.blocks, inputs, [(sums, inputs)], offsets),
    )


def _choose_gaussian(terms: Terms, blocks: Sequence[Block], entered: list[Variable]) -> list[Block]:
    chosen: list[Block] = []
    for block in blocks:
        found = terms.trace.degrees(terms.inputs([*chosen, block]))
        if not block.discrete and all(found.get(term, 0) <= Degree.QUADRATIC for term in entered):
            chosen.append(block)
    return chosen
