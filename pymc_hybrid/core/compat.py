"""The groups of a fit, which is an InferenceData under PyMC 5 and a DataTree under PyMC 6."""

from collections.abc import Mapping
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


def new_fit(groups: Mapping[str, xr.Dataset]) -> Any:
    """Return a fit of the kind that the installed sampler does."""
    import arviz

    is_old = arviz.__version__.startswith("0.")
    return arviz.InferenceData(**groups) if is_old else xr.DataTree.from_dict(groups)


def set_group(idata: Any, name: str, group: xr.Dataset) -> None:
    """Add a group, replacing any of that name."""
    # InferenceData lists a group twice if it is assigned twice.
    if name in idata:
        del idata[name]
    idata[name] = group
