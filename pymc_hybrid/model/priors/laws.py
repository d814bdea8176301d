"""A random variable's distribution as a tree: what it is made of, and who wrote each density."""

import inspect
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from enum import Enum, auto
from functools import lru_cache
from typing import Any

from pymc.logprob.abstract import MeasurableOp, _logprob
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

# Ops are matched by class name: many are private, and some exist in one generation only.
_RELABELLING = ("DimShuffle", "Transpose", "SpecifyShape")
_SHAPE_ONLY = ("Shape", "Shape_i")
# These send a whole interval to one value.
_FLATTENING = (
    *("Clip", "Maximum", "Minimum", "ScalarMaximum", "ScalarMinimum", "Sign"),
    *("Floor", "Ceil", "Trunc", "RoundHalfToEven", "RoundHalfAwayFromZero"),
)


class Author(Enum):
    """Who answers for a density's constant."""

    PYMC = auto()
    DERIVED = auto()  # PyMC works the density out from a graph of other distributions.
    USER = auto()  # CustomDist(logp=...)
    OTHER = auto()  # A Distribution subclass from outside PyMC.


@dataclass(frozen=True, eq=False)
class Law:
    """A distribution, with those inside it: components, an ``init_dist``, an ``sd_dist``."""

    variable: Variable
    op: Any  # For `pymc.dims`, the ordinary op that it wraps.
    author: Author
    parts: tuple["Law", ...]
    flattened: bool = False  # Whether a derived law clips or rounds its parts.

    def walk(self) -> Iterator["Law"]:
        yield self
        for part in self.parts:
            yield from part.walk()

    def is_a(self, *class_names: str) -> bool:
        return is_a(self.op, *class_names)

    @property
    def family(self) -> str:
        return str(getattr(self.op, "_print_name", (type(self.op).__name__,))[0])

    @property
    def ndim_supp(self) -> int:
        return max(getattr(law.op, "ndim_supp", None) or 0 for law in self.walk())

    @property
    def is_discrete(self) -> bool:
        return not self.variable.dtype.startswith("float")

    @property
    def is_flat(self) -> bool:
        return self.is_a("FlatRV", "HalfFlatRV")

    @property
    def has_atoms(self) -> bool:
        """Whether this law itself puts mass on single values."""
        is_pinned = self.is_a("CensoredRV", "DimCensoredRV", "DiracDeltaRV")
        return is_pinned or self.is_discrete or self.flattened

    @property
    def is_on_surface(self) -> bool:
        """Whether its values have more entries than degrees of freedom."""
        if self.is_a("LKJCorrRV"):
            return self.ndim_supp == 2  # PyMC 5 keeps the upper triangle alone.
        return self.is_a("DirichletRV", "StickBreakingWeightsRV", "ZeroSumNormalRV", "WishartRV")

    @property
    def is_drawable(self) -> bool:
        return not any(
            law.is_flat or law.is_a("ICARRV", "PolyaGammaRV") or law.author is Author.USER
            for law in self.walk()
        )


def read_law(variable: Variable, named: Collection[Variable]) -> Law:
    """Read a variable's distribution. ``named`` are the model's variables: parents, not parts."""
    variable = _unwrap(variable, ())
    node = variable.owner
    op = node.op.core_op if is_a(node.op, "XRV") else node.op
    op_type: type = type(op)
    author = _author(op_type)
    inner = [_unwrap(source, named) for source in node.inputs]
    inner = [source for source in inner if source not in named and _is_random(source)]
    flattened = False
    if is_a(op, "TruncatedRV"):
        inner = [op.base_rv_op.make_node(*node.inputs[:-2]).default_output()]
    elif author is Author.DERIVED:
        if _is_random(variable):
            graph = op.inner_outputs[variable.index]
        else:
            graph, inner = variable, []
        others = {other for other in named if other is not graph}
        inner += _sources([graph], others)
        flattened = _flattens(graph, others)
    return Law(variable, op, author, tuple(read_law(part, named) for part in inner), flattened)


def is_a(instance: object, *class_names: str) -> bool:
    return any(base.__name__ in class_names for base in type(instance).__mro__)


@lru_cache(maxsize=256)  # Bounded, because each CustomDist is a class of its own.
def _author(op_type: type) -> Author:
    density = _logprob.dispatch(op_type)
    bases = {base.__name__ for base in op_type.__mro__}
    # pymc-extras sums a finite variable out exactly, which keeps the constants of the rest.
    if density is _logprob.dispatch(object) or "MarginalFiniteDiscreteRV" in bases:
        return Author.DERIVED
    # PyMC's metaclass registers every Distribution's `logp` through a wrapper of its own.
    if inspect.isfunction(density):
        density = inspect.getclosurevars(density).nonlocals.get("class_logp", density)
    module = getattr(density, "__module__", None) or ""
    if not module.startswith("pymc."):
        return Author.OTHER
    return Author.USER if module.endswith(".custom") else Author.PYMC


def _is_random(variable: Variable) -> bool:
    if variable.owner is None or not hasattr(variable.type, "dtype"):
        return False
    return isinstance(variable.owner.op, MeasurableOp) or is_a(variable.owner.op, "XRV")


def _unwrap(variable: Variable, named: Collection[Variable]) -> Variable:
    while variable not in named and variable.owner and is_a(variable.owner.op, *_RELABELLING):
        variable = variable.owner.inputs[0]
    return variable


def _expression(outputs: Iterable[Variable], named: Collection[Variable]) -> list[Variable]:
    """The graph between ``outputs`` and the nearest random variables, both ends included."""
    found: dict[Variable, None] = {}
    pending = list(outputs)
    while pending:
        variable = pending.pop()
        if variable in found or variable in named or variable.owner is None:
            continue
        found[variable] = None
        op = variable.owner.op
        if not (_is_random(variable) or is_a(op, *_SHAPE_ONLY)):
            pending += [*variable.owner.inputs, *getattr(op, "inner_outputs", ())]
    return list(found)


def _sources(outputs: Iterable[Variable], named: Collection[Variable]) -> list[Variable]:
    return [variable for variable in _expression(outputs, named) if _is_random(variable)]


def _flattens(graph: Variable, named: Collection[Variable]) -> bool:
    for variable in _expression([graph], named):
        scalar_op = getattr(variable.owner.op, "scalar_op", None)
        if is_a(scalar_op, *_FLATTENING) and _sources([variable], named):
            return True
        if is_a(scalar_op, "Switch"):
            on_test, *on_branches = (bool(_sources([x], named)) for x in variable.owner.inputs)
            if on_test and not all(on_branches):
                return True
    return False


def uses_minibatch(outputs: Iterable[Variable], named: Collection[Variable]) -> bool:
    return any(
        variable.owner and is_a(variable.owner.op, "MinibatchOp", "MinibatchIndexRV")
        for variable in ancestors(outputs, blockers=named)
    )
