"""Rewrites that spare special functions, which are most of what a pass over the terms costs."""

from pytensor.graph import Variable

from pymc_hybrid.model.evaluation.graphs import Graph
from pymc_hybrid.model.evaluation.kernels import READ_OPS
from pymc_hybrid.model.structure.trace import Trace, op_name


def economise(trace: Trace, outputs: list[Variable]) -> Graph:
    """Rewrite ``outputs``, which are made of the traced variables.

    f(x[index]) becomes f(x)[index] where the index repeats elements, and the two branches of
    switch(c, f(a), f(b)), which a Bernoulli likelihood has, share one f.
    """
    new: dict[Variable, Variable] = {}
    repeating: set[Variable] = set()
    traced = set(trace.nodes)
    for node in Graph(trace.graph.inputs, outputs).nodes:
        inputs = [new.get(v, v) for v in node.inputs]
        if _is_unary(node.outputs[0]) and inputs[0] in repeating:
            source, *index = inputs[0].owner.inputs
            results = [inputs[0].owner.op(node.op(source), *index)]
            repeating.update(results)
        elif op_name(node) == "Switch":
            results = [_switch(node.op, *inputs)]
        elif inputs != node.inputs:
            results = node.op.make_node(*inputs).outputs
        else:
            results = node.outputs
        is_read = node in traced and op_name(node) in READ_OPS
        if is_read and trace.size(node.outputs[0]) > trace.size(node.inputs[0]):
            repeating.update(results)
        new.update(zip(node.outputs, results, strict=True))
    return Graph(trace.graph.inputs, [new.get(v, v) for v in outputs])


def _is_unary(variable: Variable) -> bool:
    node = variable.owner
    return node is not None and type(node.op).__name__ == "Elemwise" and len(node.inputs) == 1


def _switch(op: Variable, condition: Variable, first: Variable, second: Variable) -> Variable:
    if _is_unary(first) and _is_unary(second) and first.owner.op == second.owner.op:
        (a,), (b,) = first.owner.inputs, second.owner.inputs
        if a.dtype == b.dtype:
            return first.owner.op(_switch(op, condition, a, b))
    return op(condition, first, second)
