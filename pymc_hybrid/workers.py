"""Evaluation of a density on several cores, or on the user's executor."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager

from pymc_hybrid.problem import Density


@contextmanager
def spread(density: Density, *, cores: int | None, executor: Executor | None) -> Iterator[Density]:
    """Yield the density to evaluate. For now all work stays in this process."""
    yield density
