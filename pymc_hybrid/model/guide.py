"""What a PyMC model can tell the search for modes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import toposort

from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.evaluation import Function, Program, shape_of
from pymc_hybrid.model.evaluation.graphs import Graph, stabilise
from pymc_hybrid.model.graph_tools import MOVING, RELABELLING, class_name, is_scan, op_name
from pymc_hybrid.model.layout import reader, take
from pymc_hybrid.model.model_graphs import ModelGraphs
from pymc_hybrid.model.priors.context import Context
from pymc_hybrid.model.priors.distributions import Author
from pymc_hybrid.model.priors.joint_prior import JointPrior
from pymc_hybrid.model.priors.probe import python_only
from pymc_hybrid.model.structure.dependence import Degree, degrees


@dataclass(frozen=True, eq=False)
class ModelGuide:
    """A ``core.modes.Guide``. ``point`` is any one of the draws."""

    model: pm.Model
    graphs: ModelGraphs
    point: Array

    @cached_property
    def is_unimodal(self) -> bool:
        return is_log_concave(self.model)

    @cached_property
    def n_mixture_terms(self) -> float:
        return _count(
            [term for node in self.graphs.terms.nodes for term in _summed_exponents(node)]
        )

    @cached_property
    def mixture_columns(self) -> Array:
        pairs = zip(self.model.free_RVs, self.graphs.blocks, strict=True)
        mixed = (block.columns for rv, block in pairs if "Mixture" in type(rv.owner.op).__name__)
        return np.r_[(np.arange(0), *mixed)]

    def draw_prior(self, n_points: int, rng: np.random.Generator, columns: Array) -> Array:
        """A variable that cannot be drawn is NaN, and its children see its value at ``point``."""
        model, held = self.model, dict[Variable, Array]()
        with python_only():
            prior, parts = JointPrior(context := Context(model, rng), model.free_RVs), []
            for rv, block, x in zip(
                model.free_RVs, self.graphs.blocks, prior.unconstrained, strict=True
            ):
                inner = context.distributions[rv].walk()
                is_plain = all(each.author is Author.PYMC and each.is_drawable for each in inner)
                if not is_plain and not _can_draw(prior, rv, held):
                    held[rv] = block.take(np.tile(self.point, (n_points, 1)))
                is_drawn = rv not in held and np.isin(np.r_[block.columns], columns).any()
                parts.append(x.ravel() if is_drawn else pt.full(block.size, np.nan))
            rows = [row for (row,) in prior.draw_singly([pt.concatenate(parts)], held, n_points)]
        points = np.vstack([*rows, np.full((n_points - len(rows), len(self.point)), np.nan)])
        return np.where(np.isfinite(points), points, np.nan)

    def components(self, most: int) -> Callable[[Array], Array] | None:
        graph, size = self.graphs.terms, 0
        terms: list[Variable] = []
        sums = filter(None, ([*_summed_exponents(node)] for node in graph.nodes))
        for found in sorted(sums, key=_count):
            # A sum after a scan ends a forward pass, whose terms are no components.
            follows_scan = any(map(is_scan, Graph(graph.inputs, found).nodes))
            if size + _count(found) <= most and not follows_scan:
                terms, size = terms + found, size + int(_count(found))
        if not size:
            return None
        joined = pt.concatenate([term.astype("float64").ravel() for term in terms])
        at = Function(Program(Graph(graph.inputs, stabilise([joined]))), [(size,)], n_points=1)
        return lambda points: at(*take(self.graphs.blocks, points))[0]

    def describe(self, points: Array) -> tuple[tuple[str, ...], Array]:
        names = (name for block in self.graphs.blocks for name in block.entry_names(self.model))
        values = [each.reshape(len(points), -1) for each in self._reader(points)]
        return tuple(names), np.hstack(values).astype(float)

    @cached_property
    def _reader(self) -> Callable[[Array], list[Array]]:
        return reader(self.model, self.graphs.blocks, self.model.free_RVs)


def _count(terms: list[Variable]) -> float:
    return float(sum(np.inf if each is None else np.prod(each) for each in map(shape_of, terms)))


def _can_draw(prior: JointPrior, rv: Variable, held: dict[Variable, Array]) -> bool:
    try:
        return any(True for _ in prior.draw_singly([rv], held, 1))
    except (NotImplementedError, RuntimeError, TypeError):  # It is improper, or has no sampler.
        return False


def _summed_exponents(node: Apply) -> Iterator[Variable]:
    """The terms x of log Σ exp(x), if that is what this node gives."""
    if op_name(node) in ("LogSumExp", "LogAddExp"):
        yield from node.inputs
    elif op_name(node) == "Log" and op_name(total := node.inputs[0].owner) in ("Sum", "Add"):
        # Weights outside the exponential move no component's peak.
        for term in total.inputs:
            factors = term.owner.inputs if op_name(term.owner) == "Mul" else [term]
            yield from (f.owner.inputs[0] for f in factors if op_name(f.owner) == "Exp")


_POSITIVE = (
    *("HalfNormal", "HalfCauchy", "HalfStudentT", "HalfFlat"),
    *("Exponential", "Gamma", "InvGamma", "LogNormal"),
)
_LOCATION = ("Normal", "MvNormal", "Laplace", "Logistic")
# For each transform: the priors that are log-concave through it, and its inverse link.
_PRIORS = {
    "": ((*_LOCATION, "Flat"), "Identity"),
    "ZeroSumTransform": (("ZeroSumNormal",), "Identity"),
    "LogTransform": (_POSITIVE, "Exp"),
    "LogOddsTransform": (("Beta",), "Sigmoid"),
    "SimplexTransform": (("Dirichlet",), "Softmax"),
}
# For each family: a parameter's position, and the inverse link through which it is log-concave.
_CONCAVE_IN = {
    **dict.fromkeys(_LOCATION, (0, "Identity")),
    "Bernoulli": (0, "Sigmoid"),
    "Binomial": (1, "Sigmoid"),
    "Poisson": (0, "Exp"),
    "Categorical": (0, "Softmax"),
    "Multinomial": (1, "Softmax"),
}


def is_log_concave(model: pm.Model) -> bool:
    """Whether the graph proves that the posterior is log-concave, and so has one mode.

    Each parameter must be its family's inverse link of an affine function of the unconstrained
    coordinates, as in a generalised linear model. Whatever these rules do not know is unproved.
    """
    links = {rv: _own_link(rv, model.rvs_to_transforms[rv]) for rv in model.free_RVs}
    if model.potentials or not all([*links.values(), *map(_family, model.basic_RVs)]):
        return False
    parameters = {rv: rv.owner.op.dist_params(rv.owner) for rv in model.basic_RVs}
    found = degrees(
        toposort([p for each in parameters.values() for p in each], model.basic_RVs),
        {rv: Degree.AFFINE if links[rv] == "Identity" else Degree.NONLINEAR for rv in links},
    )

    def link_of(variable: Variable) -> str:
        if variable in links or found[variable] == Degree.AFFINE:
            return links.get(variable, "Identity")
        name, (first, *rest) = op_name(variable.owner), variable.owner.inputs
        link = "" if any(v in found for v in rest) else link_of(first)
        is_cast = name == "Cast" and variable.dtype.startswith("float")
        if is_cast or name in (RELABELLING if link == "Softmax" else MOVING):
            return link
        return name if link == "Identity" else ""

    return all(
        (position, link_of(parameter)) == _CONCAVE_IN.get(_family(rv))
        for rv, each in parameters.items()
        for position, parameter in enumerate(each)
        if parameter in found
    )


def _family(rv: Variable) -> str:
    """The name of one of the libraries' own distributions, or ""."""
    op = type(rv.owner.op)
    is_plain = op.__module__.startswith(("pymc.", "pytensor.tensor.")) and op.__name__[-2:] == "RV"
    has_parameters = hasattr(rv.owner.op, "dist_params")
    return op.__name__[:-2].removeprefix("Scipy") if is_plain and has_parameters else ""


def _own_link(rv: Variable, transform: object) -> str:
    name = "" if transform is None else class_name(transform) or "custom"
    families, link = _PRIORS.get(name, ((), ""))
    return link if _family(rv) in families else ""
