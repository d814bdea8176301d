"""Where the two generations differ: PyMC 5 with InferenceData, and PyMC 6 with DataTree."""

from importlib import import_module
from typing import Any

import xarray as xr


def get_group(idata: Any, name: str) -> xr.Dataset | None:
    """Return a group as a Dataset, or None if ``idata`` has no such group or is no idata."""
    if isinstance(idata, xr.DataTree):
        return idata.children[name].to_dataset() if name in idata.children else None
    groups = getattr(idata, "groups", None)
    return idata[name] if callable(groups) and name in groups() else None


def group_names(idata: Any) -> list[str]:
    return list(idata.children if isinstance(idata, xr.DataTree) else idata.groups())


def set_group(idata: Any, name: str, group: xr.Dataset) -> None:
    """Add a group, replacing any of that name."""
    # InferenceData lists a group twice if it is assigned twice.
    if name in idata:
        del idata[name]
    idata[name] = group


def inline_nested_graph(node: Any) -> list[Any]:
    """Return the outputs of an ``OpFromGraph`` node, written in terms of the node's inputs."""
    try:
        module = import_module("pytensor.compile.rewriting")
    except ModuleNotFoundError:
        module = import_module("pytensor.tensor.rewriting.ofg")
    return list(module.inline_ofg_node(node))


def bambi_parameters(model: Any) -> dict[str, Any]:
    """Return the parameters of a Bambi model's likelihood, each with its terms or its prior."""
    return dict(model.parameters if hasattr(model, "parameters") else model.components)
