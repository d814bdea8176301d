"""A part of a random model. Parts share no variable, so their log evidences add."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm


class Part(NamedTuple):
    log_evidence: float
    description: tuple[str, ...]
    form: str  # The row under which it is tabulated.


def pick(rng: np.random.Generator, options: Iterable[Any]) -> Any:
    options = list(options)
    return options[rng.integers(len(options))]


def observe(name: str, family: Any, y: Any, rng: np.random.Generator, **keywords: Any) -> Any:
    """Observe ``y`` in a random dtype and container. Return the values that the model holds."""
    y = np.asarray(y)
    dtypes = ["float64", "float32"]
    if y.dtype.kind != "f":
        dtypes = ["int64", "int32", "float64", *["uint8"] * int(y.max() < 256)]
        dtypes += ["bool"] * int(y.max() <= 1)
    else:
        y = y.astype("float32")  # So that every dtype holds it exactly.
    held = y.astype(pick(rng, dtypes))
    is_mutable = rng.random() < 0.3 and held.dtype.kind == y.dtype.kind
    family(name, **keywords, observed=pm.Data(f"{name}_data", held) if is_mutable else held)
    return y.astype(float)
