"""How the variables of a graph depend on some of the others: by which elements, to what degree."""

from collections.abc import Collection, Iterable, Sequence
from typing import TypeAlias

import numpy as np
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors
from scipy import sparse

from pymc_hybrid.model.evaluation.kernels import WRITE_OPS
from pymc_hybrid.model.structure.links import JOINING, MOVING, SOLVING, Link, find_link
from pymc_hybrid.model.structure.trace import Trace, op_name, value_inputs

AFFINE, QUADRATIC, NONLINEAR = 1, 2, 3

# A pattern with more entries than this is taken to be full: listing them would take seconds.
MAX_ENTRIES = 2_000_000

# (element of a variable, element of the source), true where one may depend on the other.
# None stands for a pattern that is full.
Pattern: TypeAlias = sparse.csr_array | None


class Dependence:
    """Follows single elements through a traced graph."""

    def __init__(self, trace: Trace) -> None:
        self.trace = trace
        self._links: dict[tuple[Variable, int], Link] = {}

    def patterns(
        self, source: Variable, outputs: Sequence[Variable], *, running_sums: bool = True
    ) -> list[Pattern]:
        """The pattern of each output. Without ``running_sums``, a cumsum is taken for a copy."""
        size = self.trace.size(source)
        found: dict[Variable, Pattern] = {source: sparse.eye_array(size, dtype=bool, format="csr")}
        needed = set(ancestors(outputs, blockers=[source])) - {source}
        for node in self.trace.nodes:
            read = value_inputs(node)
            first = len(node.inputs) - len(read)
            parts = {i: found[v] for i, v in enumerate(read, first) if v in found}
            for output in needed.intersection(node.outputs) if parts else ():
                if op_name(node) == "CumOp" and not running_sums:
                    found[output] = parts[0]
                else:
                    found[output] = _union(self._follow(output, i, p) for i, p in parts.items())
        return [
            found[v] if v in found else sparse.csr_array((self.trace.size(v), size), dtype=bool)
            for v in outputs
        ]

    def _follow(self, output: Variable, position: int, pattern: Pattern) -> Pattern:
        node, trace = output.owner, self.trace
        if pattern is None:
            return None
        if type(node.op).__name__ == "Elemwise":
            is_masked = op_name(node) == "Mul" and any(
                v not in trace.varying and not np.all(trace.value(v)) for v in node.inputs
            )
            if trace.size(output) == pattern.shape[0] and not is_masked:
                return pattern
        if (output, position) not in self._links:
            self._links[output, position] = find_link(trace, node, position, output)
        link = self._links[output, position]
        if link is None:
            n_in, n_out = pattern.shape[0], trace.size(output)
            link = [sparse.csr_array(np.ones(shape, bool)) for shape in ((1, n_in), (n_out, 1))]
        for step in link:
            row_lengths = step @ np.diff(pattern.indptr).astype(float)
            if np.minimum(row_lengths, pattern.shape[1]).sum() > MAX_ENTRIES:
                return None
            pattern = step @ pattern
        return pattern


def _union(patterns: Iterable[Pattern]) -> Pattern:
    total, *others = patterns
    for pattern in others:
        total = None if total is None or pattern is None else total + pattern
    return total


def degrees(trace: Trace, sources: Collection[Variable]) -> dict[Variable, int]:
    """The degree, as a polynomial in the sources, of each variable that depends on them."""
    found = dict.fromkeys(sources, AFFINE)
    for node in trace.nodes:
        given = [found.get(v, 0) for v in value_inputs(node)]
        if any(given):
            found.update(dict.fromkeys(node.outputs, min(_degree(trace, node, given), NONLINEAR)))
    return found


def _degree(trace: Trace, node: Apply, given: list[int]) -> int:
    name, (first, *rest) = op_name(node), given
    if name in ("Add", "Sub", "Neg", "Sum", "Identity", "Second", *JOINING):
        return max(given)
    if name in ("Mul", "Dot", "StructuredDot"):
        return sum(given)
    if name == "Sqr":
        return 2 * first
    if name == "Pow" and node.inputs[1] not in trace.varying:
        return 2 * first if np.all(trace.value(node.inputs[1]) == 2) else NONLINEAR
    if name in ("Switch", *SOLVING) and not first:
        return max(rest)
    if name in WRITE_OPS and not any(given[2:]):
        return max(given)
    if name == "Scan" and max(given) == AFFINE:
        return AFFINE if trace.is_affine(node, tuple(map(bool, given))) else NONLINEAR
    keeps_degree = (
        name in ("TrueDiv", *MOVING)
        or (name == "Cast" and node.outputs[0].dtype.startswith("float"))
        or (name == "CumOp" and node.op.mode == "add")
    )
    return first if keeps_degree and not any(rest) else NONLINEAR
