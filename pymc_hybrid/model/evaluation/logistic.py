"""Two rewrites that leave a logistic likelihood with one exponential for each row, not three."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Constant, FunctionGraph, Variable
from pytensor.graph.rewriting.basic import node_rewriter


def _argument(variable: Variable | None, *ops: object) -> Variable | None:
    """x, if the variable is ops[0](ops[1](... x))."""
    for op in ops:
        node = getattr(variable, "owner", None)
        variable = node.inputs[0] if node and node.op == op else None
    return variable


@node_rewriter([pt.switch])
def sign_by_outcome(fgraph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """switch(y, −softplus(−x), −softplus(x)) is −softplus(±x), for data y."""
    outcome, success, failure = node.inputs
    log_odds = _argument(failure, pt.neg, pt.softplus)
    is_mirrored = _argument(success, pt.neg, pt.softplus, pt.neg) is log_odds
    if log_odds is None or not is_mirrored or not isinstance(outcome, Constant):
        return None
    signs = np.where(outcome.data, -1, 1).astype(log_odds.dtype)
    merged = -pt.softplus(signs * log_odds)
    return [merged] if node.outputs[0].type.is_super(merged.type) else None


@node_rewriter([pt.ge, pt.le])
def sigmoid_is_a_probability(fgraph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """Only NaN fails a check that a sigmoid lies in [0, 1], so only NaN is looked for."""
    probability, limit = node.inputs
    log_odds = _argument(probability, pt.sigmoid)
    if log_odds is None or not isinstance(limit, Constant) or limit.data.size != 1:
        return None
    return [~pt.isnan(log_odds)] if limit.data.item() == (node.op == pt.le) else None
