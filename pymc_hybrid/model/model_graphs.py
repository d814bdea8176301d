"""A model's log density as programs, kept for as long as the model is unchanged."""

import weakref
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.evaluation import Function, Program
from pymc_hybrid.model.evaluation.graphs import Graph, detach, gradients, specialise, stabilise
from pymc_hybrid.model.graph_tools import is_black_box
from pymc_hybrid.model.layout import lay_out, take

# What a run usually spends, with the gradient and again without. It decides whether compiling pays.
USUAL_EVALUATIONS = 5_000

_LATEST: weakref.WeakKeyDictionary[pm.Model, "ModelGraphs"] = weakref.WeakKeyDictionary()


def without_traces() -> Any:
    """A context in which PyTensor records no stack for a new variable, which takes a fifth."""
    return pytensor.config.change_flags(traceback__limit=0)


class ModelGraphs:
    """Programs for the density of a model, with its data as they are now.

    No reference to the model is kept. Programs take one array for each block. ``terms`` stand in
    for those of ``model.logp(sum=False)``.
    """

    def __init__(
        self,
        model: pm.Model,
        compile_kwargs: Mapping[str, Any],
        terms: Sequence[Variable] | None = None,
    ) -> None:
        self.blocks = lay_out(model)
        self.dimension = sum(block.size for block in self.blocks)
        self._compile_kwargs = dict(compile_kwargs)
        values = [pt.TensorType(b.dtype, b.value_shape)(b.name) for b in self.blocks]
        with without_traces():
            terms = _log_density_terms(model) if terms is None else terms
            terms = detach(terms, dict(zip(model.value_vars, values, strict=True)))
        # One term for each free variable, observed variable and potential. Names need not differ.
        self.term_names = [v.name for v in model.free_RVs + model.observed_RVs + model.potentials]
        # Summing in float64 keeps a float32 model's rounding to that of its single terms.
        self.terms = Graph(values, [term.astype("float64").sum() for term in terms])

        # Only the graph itself shows every change: a custom logp may read data from anywhere.
        self._state: object = (self.blocks, self.terms.signature(), self._compile_kwargs)
        if model in _LATEST and _LATEST[model]._state == self._state:
            vars(self).update(vars(_LATEST[model]))
        # An Op of the user's may have changed since, though it is still equal to itself.
        if not any(map(is_black_box, self.terms.nodes)):
            _LATEST[model] = self

    @cached_property
    def log_density(self) -> Program:
        """The whole log density, Jacobians included."""
        return self._program(self._total, self._compile_kwargs)

    @cached_property
    def with_gradient(self) -> Program | None:
        """The log density and then its gradient along each continuous block, if it has one."""
        (value,), inputs = self.log_density.graph.outputs, self.terms.inputs
        continuous = [v for v, b in zip(inputs, self.blocks, strict=True) if not b.discrete]
        # A specialised Op may lack the gradient that its general form has.
        slopes = continuous and (gradients(value, continuous) or gradients(self._total, continuous))
        return Program(Graph(inputs, [value, *slopes]), self._compile_kwargs) if slopes else None

    def log_likelihood(self, points: Array) -> Array:
        """The terms of the observed variables and the potentials, at (n, d) points."""
        return self._likelihood(*take(self.blocks, points))[0]

    def term(self, position: int, points: Array) -> Array:
        """A single term, by its position in ``term_names``, at (n, d) points."""
        program = self._program(self._stable_sum(slice(position, position + 1)), {})
        return Function(program, [()])(*take(self.blocks, points))[0]

    @cached_property
    def _likelihood(self) -> Function:
        total = self._stable_sum(slice(len(self.blocks), None))
        return Function(self._program(total, self._compile_kwargs), [()], None, USUAL_EVALUATIONS)

    @cached_property
    def _total(self) -> Variable:
        total = self._stable_sum(slice(None))
        if not _is_random(total):
            return total
        terms = zip(self.term_names, stabilise(self.terms.outputs), strict=True)
        raise EvidenceError(
            f"The log density of '{next(name for name, term in terms if _is_random(term))}' draws "
            "random numbers, so it has no single integral. Use the full data in place of a "
            "Minibatch, and a likelihood in place of a simulation."
        )

    def _stable_sum(self, positions: slice) -> Variable:
        return stabilise([sum(self.terms.outputs[positions], pt.zeros((), "float64"))])[0]

    def _program(self, total: Variable, compile_kwargs: Mapping[str, Any]) -> Program:
        return Program(Graph(self.terms.inputs, specialise([total])), compile_kwargs)


def _log_density_terms(model: pm.Model) -> list[Variable]:
    try:
        return list(model.logp(jacobian=True, sum=False))
    except Exception as error:
        raise EvidenceError(
            f"PyMC cannot derive this model's log density ({type(error).__name__}: {error}). "
            "Change the model so that model.logp() works."
        ) from error


def _is_random(term: Variable) -> bool:
    return any(isinstance(variable.type, RandomType) for variable in ancestors([term]))
