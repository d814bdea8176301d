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
# PyMC derives the right density through these: they are one-to-one on the whole line,
_MONOTONE = ("Add", "Sub", "Neg", "Mul", "TrueDiv", "Exp", "Expm1", "Sigmoid", "Softplus", "Tanh")
# or they only move entries about or accumulate them.
_STRUCTURAL = (
    *(*_RELABELLING, "Reshape", "Join", "MakeVector", "Alloc", "CumOp", "Scan", "IfElse"),
    *("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "IncSubtensor", "CheckAndRaise"),
    *("Identity", "Second", "Switch"),
)
# The families whose distribution functions the tests hold against their densities. Those of Wald
# and DiscreteUniform are wrong in PyMC 5, so no other is taken on trust.
TRUSTED_CDFS = (
    *("NormalRV", "HalfNormalRV", "LogNormalRV", "ExponentialRV", "GammaRV", "WeibullBetaRV"),
    *("StudentTRV", "CauchyRV", "LogisticRV", "PoissonRV", "NegBinomialRV"),
)
# These send a whole interval to one value.
_FLATTENING = (
    *("Clip", "Maximum", "Minimum", "ScalarMaximum", "ScalarMinimum", "Sign"),
    *("Floor", "Ceil", "Trunc", "RoundHalfToEven", "RoundHalfAwayFromZero"),
)
_COMPARISONS = ("GT", "GE", "LT", "LE")


class Author(Enum):
    """Who answers for a density's constant."""

    PYMC = auto()
    DERIVED = auto()  # PyMC works the density out from a graph of other distributions.
    USER = auto()  # CustomDist(logp=...)
    THIRD_PARTY = auto()  # A Distribution subclass from outside PyMC.


@dataclass(frozen=True, eq=False)
class Distribution:
    """A distribution, with those inside it: components, an ``init_dist``, an ``sd_dist``."""

    variable: Variable
    op: Any  # For `pymc.dims`, the ordinary op that it wraps.
    author: Author
    parts: tuple["Distribution", ...]
    flattened: bool = False  # Whether a derived distribution clips or rounds its parts.
    operations: tuple[Any, ...] = ()  # All that a derived distribution does to its parts.

    def walk(self) -> Iterator["Distribution"]:
        yield self
        for part in self.parts:
            yield from part.walk()

    def is_a(self, *class_names: str) -> bool:
        return is_a(self.op, *class_names)

    @property
    def before_imputation(self) -> "Distribution":
        """Imputation splits one distribution between an observed and a free variable."""
        return self.parts[0] if self.is_a("PartialObservedRV") else self

    @property
    def family(self) -> str:
        return str(getattr(self.op, "_print_name", (type(self.op).__name__,))[0])

    @property
    def ndim_supp(self) -> int:
        return max(getattr(distribution.op, "ndim_supp", None) or 0 for distribution in self.walk())

    @property
    def is_discrete(self) -> bool:
        return not self.variable.dtype.startswith("float")

    @property
    def is_flat(self) -> bool:
        return self.is_a("FlatRV", "HalfFlatRV")

    @property
    def has_atoms(self) -> bool:
        """Whether this distribution itself puts mass on single values."""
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
        # PyMC's draws from CAR do not have CAR's covariance.
        return not any(
            part.is_flat
            or part.is_a("ICARRV", "CARRV", "PolyaGammaRV")
            or part.author is Author.USER
            for part in self.walk()
        )

    @property
    def is_users(self) -> bool:
        """Whether any of its density is a CustomDist's ``logp``."""
        return any(part.author is Author.USER for part in self.walk())

    @property
    def is_verified(self) -> bool:
        """Whether its density is known to be normalised, provided that those of its parts are."""
        if self.author in (Author.USER, Author.THIRD_PARTY):
            return False
        if self.flattened or self.is_a("TruncatedRV", "CensoredRV", "DimCensoredRV"):
            others = [op for op in self.operations if not is_a(op, *_FLATTENING, *_COMPARISONS)]
            has_cdf = all(part.is_a(*TRUSTED_CDFS) for part in self.parts)
            return has_cdf and all(is_a(op, *_STRUCTURAL, *_MONOTONE, "Cast") for op in others)
        # A Jacobian is wrong for a mass function, and counts too many dimensions on a surface.
        has_jacobian = not any(part.is_discrete or part.is_on_surface for part in self.walk())
        harmless = (*_STRUCTURAL, *_MONOTONE, "Cast") if has_jacobian else _STRUCTURAL
        return all(is_a(op, *harmless) for op in self.operations)


def read_distribution(variable: Variable, named: Collection[Variable]) -> Distribution:
    """Read a variable's distribution. ``named`` are the model's variables: parents, not parts."""
    variable = _unwrap(variable, ())
    node = variable.owner
    op = node.op.core_op if is_a(node.op, "XRV") else node.op
    op_type: type = type(op)
    author = _author(op_type)
    inner = [_unwrap(source, named) for source in node.inputs]
    inner = [source for source in inner if source not in named and _is_random(source)]
    flattened, operations = False, []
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
        if not is_a(op, "MarginalFiniteDiscreteRV"):
            operations = [
                getattr(each.owner.op, "scalar_op", each.owner.op)
                for each in _expression([graph], others)
                if not _is_random(each) and _sources([each], others)
            ]
    parts = tuple(read_distribution(part, named) for part in inner)
    return Distribution(variable, op, author, parts, flattened, tuple(operations))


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
        return Author.THIRD_PARTY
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
        op = variable.owner.op
        scalar_op = None if is_a(op, "CAReduce") else getattr(op, "scalar_op", None)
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
