"""Naming the data that no longer fit the model, as after ``pm.set_data`` on only some of them."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pymc as pm
from pytensor.compile.mode import Mode
from pytensor.graph import Variable

from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.model.evaluation.graphs import shared_data
from pymc_hybrid.model.model_graphs import lay_out


@contextmanager
def naming_mismatched_data(model: pm.Model) -> Iterator[None]:
    """If the block fails and the shapes of the model's data clash, report that as the cause.

    A clash may surface at any step that folds or evaluates a graph, under any name.
    """
    # Once frozen, an axis cut to length 1 would broadcast, where PyTensor itself refuses.
    data = shared_data([*model.basic_RVs, *model.potentials, *model.rvs_to_values.values()])
    if any(map(_has_unit_axis, data)) and (message := _describe_clash(model)):
        raise EvidenceError(message)
    try:
        yield
    except Exception as error:
        if (message := _describe_clash(model)) is not None:
            raise EvidenceError(message) from error
        raise


def _has_unit_axis(data: Variable) -> bool:
    declared = getattr(data.type, "shape", ())
    return (None, 1) in zip(declared, np.shape(data.get_value(borrow=True)), strict=False)


def _describe_clash(model: pm.Model) -> str | None:
    for variable in (*model.basic_RVs, *model.potentials):
        observed = [model.rvs_to_values[variable]] if variable in model.observed_RVs else []
        data = [each for each in shared_data([variable, *observed]) if each.name]
        if data and (cause := _shape_error(model, variable)):
            shapes = ", ".join(sorted(_describe_shape(model, each) for each in data))
            return (
                f"The data of '{variable.name}' do not fit together: {shapes} ({cause}). If "
                "pm.set_data was called after sampling, set the data back to those that were "
                "fitted."
            )
    return None


def _describe_shape(model: pm.Model, data: Variable) -> str:
    if data.name in model.named_vars or data.name not in model.dim_lengths:
        return f"'{data.name}' has shape {np.shape(data.get_value())}"
    return f"the dimension '{data.name}' has length {data.get_value()}"


def _shape_error(model: pm.Model, variable: Variable) -> str | None:
    """PyTensor's complaint about shapes or indices in one term of the log density, if any."""
    try:
        zeros = [np.zeros(block.value_shape, block.dtype) for block in lay_out(model)]
        mode = Mode(linker="py", optimizer="fast_compile")
        term = model.logp([variable], sum=False)
        with np.errstate(all="ignore"):
            pm.compile(model.value_vars, term, mode=mode, on_unused_input="ignore")(*zeros)
    except Exception as error:
        cause = str(error).partition("\n")[0].strip(" .")
        if any(word in cause.lower() for word in ("shape", "broadcast", "mismatch", "for axis")):
            return cause
    return None
