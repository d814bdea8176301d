"""A model's log density as single terms, from which each kind of structure is read."""

from collections.abc import Sequence

import numpy as np
from pytensor.graph import Variable

from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.evaluation.graphs import Graph
from pymc_hybrid.model.layout import Block
from pymc_hybrid.model.structure.dependence import Dependence
from pymc_hybrid.model.structure.economy import economise
from pymc_hybrid.model.structure.summands import find_summands
from pymc_hybrid.model.structure.trace import Trace, descendants, trace_with_fixed_shapes

# Only an array of at least this many elements is taken for a set of exchangeable effects.
MIN_LENGTH = 3


class Terms:
    """``graph`` takes one array for each block to the log density; ``draws`` is (n, d)."""

    def __init__(self, graph: Graph, blocks: Sequence[Block], draws: Array) -> None:
        self.blocks, self.draws = tuple(blocks), draws
        point = [block.take(draws[-1:]) for block in blocks]
        whole = trace_with_fixed_shapes(graph, point)
        terms, constraints = find_summands(whole)
        self.trace = Trace(economise(whole, [*terms, *constraints]), point)
        self.all = self.trace.graph.outputs
        self.constraints = self.all[len(terms) :]
        self.dependence = Dependence(self.trace)
        self._inputs = dict(zip(blocks, whole.graph.inputs, strict=True))

    def inputs(self, blocks: Sequence[Block]) -> list[Variable]:
        return [self._inputs[block] for block in blocks]

    def split(self, blocks: Sequence[Block]) -> tuple[list[Variable], list[Variable]]:
        """The terms that the blocks enter, and the others."""
        reached = descendants(self.trace.nodes, self.inputs(blocks))
        return [v for v in self.all if v in reached], [v for v in self.all if v not in reached]

    def longest_first(self, *, discrete: bool) -> list[Block]:
        blocks = [block for block in self.blocks if block.discrete == discrete and length(block)]
        return sorted(blocks, key=length, reverse=True)


def length(block: Block) -> int:
    return block.columns.stop - block.start


def columns_of(blocks: Sequence[Block]) -> Array:
    return np.concatenate([np.arange(block.start, block.columns.stop) for block in blocks])
