"""Evaluating a batch chunk by chunk. A chunk gives the same bits wherever it runs."""

import math
import threading
from collections import deque
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from pymc_hybrid.core.chains import thin
from pymc_hybrid.core.problem import Array, Density

Result = tuple[Array, Array | None]
Results = Generator[tuple[int, Result], None, None]  # Each chunk's index and result.

# Enough chunks to balance the workers and move the progress bar. The smallest still repays the
# call of a vectorised density, and the largest bounds its points × observations.
CHUNKS_PER_BATCH = 64
MIN_CHUNK = 16
MAX_CHUNK = 256
# A density may ask for more, as long as a usual batch still keeps a few workers busy.
MAX_REQUESTED_CHUNK = 1024

# So many NaN points, from each of so many batches, are enough to tell where they lie.
UNDEFINED_KEPT = 32


class _SingleThreaded:
    """Holds BLAS and OpenMP to one thread for as long as any thread is evaluating.

    Workers then never oversubscribe the cores, and a sum rounds alike wherever it is computed.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._limits = ExitStack()
        self._controller: ThreadpoolController | None = None

    def forget_libraries(self) -> None:
        """Search anew, which takes milliseconds: a new density may have loaded its own BLAS."""
        self._controller = None

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._holders == 0:
                self._controller = self._controller or ThreadpoolController()
                self._limits.enter_context(self._controller.limit(limits=1))
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if self._holders == 0:
                    self._limits.close()


single_threaded = _SingleThreaded()


@cache
def _keep_freed_memory() -> None:
    """glibc maps each large array afresh, at twice the cost, until it has freed a larger one."""
    np.empty(3 * 2**20)


def evaluate_chunk(density: Density, points: Array, gradient: bool) -> Result:
    """Evaluate in this thread."""
    _keep_freed_memory()
    with single_threaded(), np.errstate(all="ignore"):
        return density(points, gradient=gradient)


class Evaluator:
    """A ``Density`` that evaluates another chunk by chunk, in this thread.

    It counts the points at which the density was NaN, and keeps some from the latest batches.
    """

    def __init__(self, density: Density) -> None:
        self._density = density
        # A density whose calls have a high fixed cost may ask for larger chunks.
        self._min_chunk = min(max(getattr(density, "min_chunk", 1), MIN_CHUNK), MAX_REQUESTED_CHUNK)
        self.n_undefined = 0
        self.undefined: deque[Array] = deque(maxlen=UNDEFINED_KEPT)

    @property
    def has_gradient(self) -> bool:
        return self._density.has_gradient

    def __call__(self, points: Array, *, gradient: bool) -> Result:
        values = np.empty(len(points))
        gradients = np.empty(points.shape) if gradient else None
        for rows, result in self.stream(points, gradient=gradient):
            values[rows] = result[0]
            if gradients is not None:
                gradients[rows] = result[1]
        return values, gradients

    def stream(
        self, points: Array, *, gradient: bool
    ) -> Generator[tuple[slice, Result], None, None]:
        """Yield each chunk's rows and result, in any order."""
        # No clock or number of workers enters: a vectorised density may round by its batch's size.
        size = max(min(math.ceil(len(points) / CHUNKS_PER_BATCH), MAX_CHUNK), self._min_chunk)
        # A worker gets contiguous copies, and strides too can change the rounding.
        points = np.ascontiguousarray(points)
        chunks = [points[start : start + size] for start in range(0, len(points), size)]
        is_undefined = np.zeros(len(points), dtype=bool)
        with single_threaded(), closing(self._map(chunks, gradient)) as results:
            for index, result in results:
                rows = slice(index * size, (index + 1) * size)
                is_undefined[rows] = np.isnan(result[0])
                yield rows, result
        if len(found := np.flatnonzero(is_undefined)):
            self.n_undefined += len(found)
            self.undefined.append(points[thin(found, UNDEFINED_KEPT)])

    def close(self) -> None:
        """Release what evaluation holds."""

    def _map(self, chunks: list[Array], gradient: bool) -> Results:
        for index, chunk in enumerate(chunks):
            yield index, evaluate_chunk(self._density, chunk, gradient)
