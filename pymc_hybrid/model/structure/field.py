"""Find variables that have Gaussian priors and enter the other terms through linear predictors."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy import sparse

from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.structure import Field
from pymc_hybrid.model.evaluation import Function, Program
from pymc_hybrid.model.evaluation.graphs import Graph
from pymc_hybrid.model.graph_tools import op_name, value_inputs
from pymc_hybrid.model.layout import Block, take
from pymc_hybrid.model.structure.conditioning import TwoStages
from pymc_hybrid.model.structure.dependence import Degree
from pymc_hybrid.model.structure.terms import Terms, columns_of

# A check of parameters, such as that a rate is positive, is left out of a field's sites if it holds
# at this many points that are spread this many times wider than the draws.
N_WIDE_POINTS, WIDENING = 32, 8.0


@dataclass
class Sites:
    """An affine variable, and terms each of whose elements reads just one of its elements."""

    predictor: Variable
    is_quadratic: bool
    terms: list[Variable] = field(default_factory=list)
    scopes: list[sparse.csr_array] = field(default_factory=list)


class FieldReader:
    def __init__(self, terms: Terms) -> None:
        self._terms, self._trace = terms, terms.trace

    def choose(self) -> list[Block]:
        """Each variable in turn, from the longest, that can join those before it."""
        chosen: list[Block] = []
        for block in self._terms.longest_first(discrete=False):
            if self._has_gaussian_prior(block) and self._sites([*chosen, block]):
                chosen.append(block)
        return chosen

    def is_gaussian(self, blocks: Sequence[Block]) -> bool:
        return all(sites.is_quadratic for sites in self._sites(blocks))

    def read(self, blocks: Sequence[Block]) -> Field | None:
        terms, inputs = self._terms, self._terms.inputs(blocks)
        sites = sorted(self._sites(blocks), key=lambda sites: not sites.is_quadratic)
        if not sites:
            return None
        predictors = [each.predictor for each in sites]
        starts = np.cumsum([0, *(block.size for block in blocks)])
        scopes, previous = zip(*(self._scope(v, predictors) for v in inputs), strict=True)
        previous = [np.where(p < 0, -1, p + s) for p, s in zip(previous, starts, strict=False)]
        sizes = [self._trace.size(v) for v in predictors]
        return Field(
            latent=columns_of(blocks),
            previous=np.concatenate(previous),
            scopes=sparse.hstack(scopes, format="csr"),
            quadratic=np.repeat([each.is_quadratic for each in sites], sizes),
            predictors=TwoStages(self._trace, terms.blocks, inputs, [(predictors, inputs)]),
            quadratic_sites=self._function(
                [each for each in sites if each.is_quadratic], terms.split(blocks)[1]
            ),
            other_sites=self._function([each for each in sites if not each.is_quadratic], []),
        )

    @cached_property
    def _idle_constraints(self) -> set[Variable]:
        terms = self._terms
        if not terms.constraints:
            return set()
        noise = np.random.default_rng(0).standard_normal((N_WIDE_POINTS, terms.draws.shape[1]))
        wide = terms.draws.mean(axis=0) + WIDENING * terms.draws.std(axis=0) * noise
        # A check that reads no candidate for the field stays, so the others may keep their values.
        for block in terms.blocks:
            if not self._has_gaussian_prior(block):
                wide[:, block.columns] = terms.draws[-1, block.columns]
        totals = [constraint.sum() for constraint in terms.constraints]
        program = Program(Graph(self._trace.graph.inputs, [pt.stack(totals)]))
        (found,) = Function(program, [(len(totals),)])(*take(terms.blocks, wide))
        return {v for v, holds in zip(terms.constraints, found.T == 0, strict=True) if holds.all()}

    def _has_gaussian_prior(self, block: Block) -> bool:
        found = self._trace.degrees(self._terms.inputs([block]))
        sizes = [self._trace.size(v) for v in self._terms.all if found.get(v) == Degree.QUADRATIC]
        return sum(sizes) >= block.size

    def _sites(self, blocks: Sequence[Block]) -> list[Sites]:
        """Cut each term at an affine variable; nothing if some term allows no such cut."""
        inputs = self._terms.inputs(blocks)
        found = self._trace.degrees(inputs)
        # For each variable, the affine ones through which all its paths from the blocks run.
        gates: dict[Variable, list[Variable]] = {v: [v] for v in inputs}
        for node in self._trace.nodes:
            if reads := [gates[v] for v in value_inputs(node) if v in gates]:
                common = [v for v in reads[0] if all(v in other for other in reads[1:])]
                gates |= {
                    v: [v, *common] if found[v] == Degree.AFFINE else common for v in node.outputs
                }

        sites: dict[tuple[Variable, bool], Sites] = {}
        for term in (v for v in self._terms.split(blocks)[0] if v not in self._idle_constraints):
            is_quadratic = found[term] <= Degree.QUADRATIC
            # Few sites are cheap. Among equals the last is on the scale of the data, whatever θ.
            for gate in sorted(
                gates[term], key=lambda v: ((v, is_quadratic) not in sites, self._trace.size(v))
            ):
                (scope,) = self._trace.patterns(gate, [term])
                if scope is not None and np.diff(scope.indptr).max(initial=0) <= 1:
                    chosen = sites.setdefault((gate, is_quadratic), Sites(gate, is_quadratic))
                    chosen.terms.append(term)
                    chosen.scopes.append(scope)
                    break
            else:
                return []
        return list(sites.values())

    def _scope(
        self, source: Variable, predictors: list[Variable]
    ) -> tuple[sparse.csr_array, Array]:
        """Which partial sums of the source each predictor reads, and the order of those sums."""
        size = self._trace.size(source)
        previous = self._order_of_summation(source)
        is_summed = bool((previous >= 0).any())
        patterns = self._trace.patterns(source, predictors, running_sums=not is_summed)
        scope = sparse.vstack(
            [
                sparse.csr_array(np.ones((self._trace.size(v), size), bool)) if p is None else p
                for v, p in zip(predictors, patterns, strict=True)
            ],
            format="csr",
        )
        later = np.flatnonzero(previous >= 0)
        step_back = sparse.csr_array((later >= 0, (later, previous[later])), shape=(size, size))
        return scope + scope @ step_back, previous

    def _order_of_summation(self, source: Variable) -> Array:
        """In a random walk written as a cumsum, each step's predecessor; otherwise −1."""
        previous = np.full(self._trace.size(source), -1)
        affine = self._trace.degrees([source])
        sums = [n for n in self._trace.nodes if op_name(n) == "CumOp" and n.inputs[0] in affine]
        if len(sums) != 1 or affine[sums[0].outputs[0]] != Degree.AFFINE:
            return previous
        steps = sums[0].inputs[0]
        (scope,) = self._trace.patterns(source, [steps])
        if scope is None or max(scope.sum(axis=0).max(), scope.sum(axis=1).max()) > 1:
            return previous
        order = (scope @ np.arange(1, len(previous) + 1) - 1).reshape(self._trace.shape(steps))
        order = np.moveaxis(order, sums[0].op.axis, 0)
        previous[order[1:][order[1:] >= 0]] = order[:-1][order[1:] >= 0]
        return previous

    def _function(self, sites: list[Sites], offsets: list[Variable]) -> TwoStages:
        """From the sites' predictors to the sum of each one's terms."""
        predictors = [each.predictor for each in sites]
        starts, owners = np.cumsum([0, *map(self._trace.size, predictors)]), np.zeros(0, int)
        for each, start in zip(sites, starts, strict=False):
            scope = sparse.vstack(each.scopes, format="csr")
            # An element that reads none is constant, and may as well go to the first site.
            owners = np.append(owners, start + scope @ np.arange(scope.shape[1]))
        is_one_each = np.array_equal(owners, np.arange(starts[-1]))
        sums = None if is_one_each else sparse.eye_array(starts[-1], format="csr")[owners]
        parts = [(each.terms, [each.predictor]) for each in sites]
        return TwoStages(self._trace, self._terms.blocks, predictors, parts, offsets, sums)
