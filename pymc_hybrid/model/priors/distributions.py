"""A variable's distribution as a tree, who wrote each density, and which transforms cover it."""

import inspect
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from enum import Enum, auto
from functools import lru_cache
from typing import Any

from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import MeasurableOp, _logprob
from pytensor.graph import Apply, Variable
from pytensor.graph.basic import equal_computations
from pytensor.graph.traversal import walk

from pymc_hybrid.model.graph_tools import (
    JOINING,
    MOVING,
    RELABELLING,
    SHAPE_OPS,
    class_name,
    is_a,
    op_name,
)

# PyMC derives the right density through these: they are one-to-one on the whole line,
_MONOTONE = ("Add", "Sub", "Neg", "Mul", "TrueDiv", "Exp", "Expm1", "Sigmoid", "Softplus", "Tanh")
# or they only move entries about or accumulate them.
_STRUCTURAL = (*MOVING, *JOINING, "CumOp", "Scan", "IfElse", "IncSubtensor", "Second", "Switch")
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
COMPARISONS = ("GT", "GE", "LT", "LE")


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
            others = [op for op in self.operations if not is_a(op, *_FLATTENING, *COMPARISONS)]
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
        between = [each.owner for each in _expression([graph], others) if not _is_random(each)]
        nodes = [each for each in between if _sources(each.outputs, others)]
        flattened = any(_flattens(each, others) for each in nodes)
        if not is_a(op, "MarginalFiniteDiscreteRV"):
            operations = [getattr(each.op, "scalar_op", each.op) for each in nodes]
    parts = tuple(read_distribution(part, named) for part in inner)
    return Distribution(variable, op, author, parts, flattened, tuple(operations))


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
    while variable not in named and variable.owner and is_a(variable.owner.op, *RELABELLING):
        variable = variable.owner.inputs[0]
    return variable


def _expression(outputs: Iterable[Variable], named: Collection[Variable]) -> list[Variable]:
    """The graph between ``outputs`` and the nearest random variables, both ends included."""

    def inputs_of(variable: Variable) -> list[Variable]:
        node = variable.owner
        if variable in named or not node or _is_random(variable) or is_a(node.op, *SHAPE_OPS):
            return []
        return [*node.inputs, *getattr(node.op, "inner_outputs", ())]

    return [v for v in walk(outputs, inputs_of, bfs=False) if v.owner and v not in named]


def _sources(outputs: Iterable[Variable], named: Collection[Variable]) -> list[Variable]:
    return [variable for variable in _expression(outputs, named) if _is_random(variable)]


def _flattens(node: Apply, named: Collection[Variable]) -> bool:
    if op_name(node) != "Switch":
        return op_name(node) in _FLATTENING
    on_test, *on_branches = (bool(_sources([x], named)) for x in node.inputs)
    return on_test and not all(on_branches)


def default_step(distribution: Distribution) -> Any:
    """The transform that PyMC knows to cover this distribution's support, or None."""
    if distribution.author is Author.DERIVED and len(distribution.parts) == 1:
        (part,) = distribution.parts
        passes_through = part.variable in getattr(distribution.op, "inner_outputs", ())
        step = default_step(part) if passes_through else None
        # Its bounds are read from the inputs of the part, which are not those of the whole.
        return None if is_a(step, "IntervalTransform") else step
    if distribution.is_a("MixtureRV") and any(
        part.author is not Author.PYMC for part in distribution.walk()
    ):
        return None
    return (
        _default_transform(distribution.op, distribution.variable)
        if distribution.author is Author.PYMC
        else None
    )


def covers_support(distribution: Distribution, steps: list[Any]) -> bool:
    """Whether it is plain, without evaluating anything, that these steps reach every value."""
    if len(steps) != 1:
        return not steps
    step, default = steps[0], default_step(distribution)
    if default is None or not class_name(step):
        return False
    if is_a(default, "IntervalTransform"):
        inputs = distribution.variable.owner.inputs
        return hasattr(step, "args_fn") and all(
            map(_is_same_bound, step.args_fn(*inputs), default.args_fn(*inputs))
        )
    if class_name(step) != class_name(default):
        # These two differ from the default in their coordinates alone.
        swap = class_name(default), class_name(step)
        return swap == ("LogTransform", "LogExpM1") or (
            swap == ("SimplexTransform", "SumTo1") and distribution.is_a("DirichletRV")
        )
    if class_name(step) == "ZeroSumTransform":
        return _core_axes(distribution, step) == {
            axis % distribution.variable.ndim for axis in default.zerosum_axes
        }
    if hasattr(step, "core_dim"):
        return bool(step.core_dim == distribution.variable.type.dims[-1])
    return True


def _core_axes(distribution: Distribution, step: Any) -> set[int]:
    if hasattr(step, "dims"):
        return {distribution.variable.type.dims.index(dim) for dim in step.dims}
    return {axis % distribution.variable.ndim for axis in step.zerosum_axes}


def _is_same_bound(a: Any, b: Any) -> bool:
    if isinstance(a, Variable) and isinstance(b, Variable):
        return a is b or bool(equal_computations([a], [b]))
    return not isinstance(a, Variable) and not isinstance(b, Variable) and bool(a == b)
