"""The steps of a variable's transform, by kind."""

from enum import Enum, auto
from typing import Any

from pymc.distributions.transforms import _default_transform
from pytensor.graph.basic import Variable, equal_computations

from pymc_hybrid.model.priors.distributions import Author, Distribution, is_a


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
