"""Questions about a graph: which Op or transform is applied, and what a variable depends on.

Ops go by their class names: many are private, and the generations keep them in different places.
"""

from collections.abc import Collection, Iterable, Sequence
from enum import Enum, auto
from typing import Any

import pymc as pm
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

SHAPE_OPS = ("Shape", "Shape_i")
READ_OPS = ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
WRITE_OPS = ("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")
JOINING = ("Join", "MakeVector")
# These keep every entry of their first input, and each axis whole.
RELABELLING = (
    *("DimShuffle", "Transpose", "SpecifyShape", "ViewOp", "DeepCopyOp", "Identity"),
    *("ScalarFromTensor", "TensorFromScalar"),
)
# These only move the entries of their first input about.
MOVING = (
    *(*RELABELLING, *READ_OPS, "Reshape", "Alloc", "Split", "ExtractDiag"),
    *("CheckAndRaise", "Assert"),
)


def is_elemwise(node: Apply | None) -> bool:
    return node is not None and type(node.op).__name__ in ("Elemwise", "XElemwise")


def op_name(node: Apply | None) -> str:
    """The name of the operation that a node applies to each element, or to each batch member."""
    if node is None:
        return ""
    op = node.op.scalar_op if is_elemwise(node) else getattr(node.op, "core_op", node.op)
    return type(op).__name__


def value_inputs(node: Apply) -> list[Variable]:
    """The inputs whose values matter, and not just their shapes."""
    return node.inputs[1:] if op_name(node) in ("Second", *SHAPE_OPS) else node.inputs


def descendants(nodes: Iterable[Apply], sources: Iterable[Variable]) -> set[Variable]:
    """The sources and all that their values reach, given nodes in the order of evaluation."""
    reached = set(sources)
    for node in nodes:
        if not reached.isdisjoint(value_inputs(node)):
            reached.update(node.outputs)
    return reached


def shared_data(
    variables: Iterable[Variable], blockers: Collection[Variable] = ()
) -> list[SharedVariable]:
    """The mutable data and dimension lengths that ``variables`` depend on."""
    return [
        variable
        for variable in ancestors(variables, blockers)
        if isinstance(variable, SharedVariable) and not isinstance(variable.type, RandomType)
    ]


def is_scan(node: Apply) -> bool:
    return type(node.op).__name__ == "Scan" and type(node.op).__module__.startswith("pytensor.")


def is_black_box(node: Apply) -> bool:
    """Whether a node runs the user's own code."""
    op = getattr(node.op, "scalar_op", getattr(node.op, "core_op", node.op))
    if hasattr(op, "fgraph") and type(op).__module__.startswith(("pytensor.", "pymc.")):
        return any(map(is_black_box, op.fgraph.apply_nodes))
    library = type(op).__module__.partition(".")[0]
    is_known = library in ("pytensor", "pymc") or hasattr(op, "nfunc_spec")
    return not is_known or is_a(op, "FromFunctionOp", "JAXOp")


def free_parents(model: pm.Model, graphs: Sequence[Variable]) -> list[Variable]:
    """The model's free variables on which ``graphs`` depend directly."""
    nearest = set(ancestors(graphs, blockers=model.basic_RVs))
    return [rv for rv in model.free_RVs if rv in nearest]


def is_a(instance: object, *class_names: str) -> bool:
    return any(base.__name__ in class_names for base in type(instance).__mro__)


def free_ancestors(
    model: pm.Model, variables: Sequence[Variable], blockers: Collection[Variable] = ()
) -> set[str]:
    """Name the free variables among ``variables`` and above them, short of the ``blockers``."""
    # The variables that pymc-extras has summed a parent out of are outputs of one node.
    found = {each.owner for each in ancestors(variables, blockers) if each not in blockers}
    return {rv.name for rv in model.free_RVs if rv.owner in found and rv not in blockers}


def behind_data(model: pm.Model, blockers: Collection[Variable] = ()) -> set[str]:
    """Name the free variables on which the likelihood depends."""
    return free_ancestors(model, [*model.observed_RVs, *model.potentials], blockers)


def altered(model: pm.Model, **attributes: object) -> pm.Model:
    """A shallow copy with other attributes. A model's own copy method refuses many models."""
    copy = object.__new__(type(model))
    vars(copy).update(vars(model), **attributes)
    return copy


def observed_data(model: pm.Model, graphs: Sequence[Variable]) -> dict[Variable, Variable]:
    """The observed variables on which ``graphs`` depend directly, each with its data."""
    nearest = set(ancestors(graphs, blockers=model.basic_RVs))
    return {
        rv: rv.type.filter_variable(model.rvs_to_values[rv].astype(rv.dtype))
        for rv in model.observed_RVs
        if rv in nearest
    }


class Kind(Enum):
    ELEMENTWISE = auto()  # Monotone in each entry.
    ORDERED = auto()
    CIRCULAR = auto()
    SURFACE = auto()  # Onto a surface of lower dimension.
    UNKNOWN = auto()


_KINDS = {
    **dict.fromkeys(
        ("LogTransform", "LogOddsTransform", "LogExpM1", "Interval", "IntervalTransform"),
        Kind.ELEMENTWISE,
    ),
    "Ordered": Kind.ORDERED,
    "CircularTransform": Kind.CIRCULAR,
    **dict.fromkeys(
        (
            *("SimplexTransform", "SumTo1", "ZeroSumTransform"),
            *("CholeskyCorrTransform", "CholeskyCovTransform"),
        ),
        Kind.SURFACE,
    ),
}


def split_transform(transform: Any) -> list[Any]:
    """The steps of a transform, from the variable's side to the sampler's."""
    if transform is None:
        return []
    if class_name(transform) != "ChainedTransform":
        return [transform]
    steps: list[Any] = []
    for step in (step for link in transform.transform_list for step in split_transform(link)):
        # Wrapping an angle twice is wrapping it once.
        if not (steps and kind_of(step) is kind_of(steps[-1]) is Kind.CIRCULAR):
            steps.append(step)
    return steps


def class_name(step: Any) -> str:
    """The name of one of PyMC's own transforms, or "": a subclass may do anything."""
    return type(step).__name__ if type(step).__module__.startswith("pymc.") else ""


def kind_of(step: Any) -> Kind:
    return _KINDS.get(class_name(step), Kind.UNKNOWN)
