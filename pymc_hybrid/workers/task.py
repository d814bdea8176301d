"""What runs on a worker. Evaluating a chunk is the same here and there, so its bits are too."""

import io
import os
import pickle
import threading
import traceback
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
from threadpoolctl import ThreadpoolController

from pymc_hybrid.core.problem import Array, Density

Result = tuple[Array, Array | None]

MAX_COPIES = 2  # Densities that a worker keeps: two calls can share it without recompiling.


class Failure(NamedTuple):
    """An exception on a worker, as plain data: an odd exception would break the executor."""

    pickled: bytes | None
    traceback: str
    while_loading: bool


class _SingleThreaded:
    """Holds BLAS and OpenMP to one thread for as long as any thread is evaluating.

    Workers then never oversubscribe the cores, and a sum rounds alike wherever it is computed.
    """

    def __init__(self) -> None:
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


@dataclass
class _Copy:
    density: Density
    is_private: bool = True
    modes_run: set[bool] = field(default_factory=set)


class _Copies(threading.local):
    """Each thread has its own densities, since a compiled function is not re-entrant."""

    def __init__(self) -> None:
        self.by_token: dict[str, _Copy] = {}


single_threaded = _SingleThreaded()
# The caller's own densities, for workers that share its memory or were forked from it.
originals: dict[str, tuple[int, Density]] = {}  # With the caller's process id.
_copies = _Copies()
# Held to compile, which is not thread-safe, and to use an original.
_exclusive = threading.RLock()


def renew_locks() -> None:
    """Call after a fork, which copies locks that the parent's other threads were holding."""
    global single_threaded, _exclusive
    single_threaded, _exclusive = _SingleThreaded(), threading.RLock()


def exclusively() -> AbstractContextManager[Any]:
    """A context in which no other thread uses an original density."""
    return _exclusive


def evaluate_chunk(density: Density, points: Array, gradient: bool) -> Result:
    """Evaluate in this thread."""
    with single_threaded(), np.errstate(all="ignore"):
        return density(points, gradient=gradient)


def run(
    token: str, payload: bytes | None, chunks: list[Array], gradient: bool
) -> list[Result] | Failure | None:
    """Evaluate chunks on a worker. None asks for ``payload``, the density's pickle."""
    copy = None
    try:
        copy = _load(token, payload)
        if copy is None:
            return None
        # A density may put off compiling until its first call.
        with nullcontext() if copy.is_private and gradient in copy.modes_run else _exclusive:
            results = [evaluate_chunk(copy.density, chunk, gradient) for chunk in chunks]
        copy.modes_run.add(gradient)
        return results
    except BaseException as error:
        pickled = None
        with suppress(Exception):
            pickled = cloudpickle.dumps(error)
        return Failure(pickled, traceback.format_exc(), while_loading=copy is None)


def _load(token: str, payload: bytes | None) -> _Copy | None:
    copies = _copies.by_token
    if token in copies:
        return copies[token]
    with _exclusive:
        if token in originals:
            copies[token] = _borrow(*originals[token])
        elif payload is not None:
            copies[token] = _Copy(pickle.loads(payload))
            single_threaded.forget_libraries()
    if len(copies) > MAX_COPIES:
        del copies[next(iter(copies))]
    return copies.get(token)


def _borrow(owner: int, density: Density) -> _Copy:
    """Copy it for a thread of its owner, if it can be copied. A fork has copied it already."""
    if owner == os.getpid():
        with suppress(Exception):
            return _Copy(_clone(density))
    return _Copy(density, is_private=False)


def _clone(density: Density) -> Density:
    """Copy closures too, unlike ``deepcopy``, but not classes: cloudpickle would rewrite those."""
    classes: dict[int, type] = {}

    class Writer(cloudpickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            return id(classes.setdefault(id(value), value)) if isinstance(value, type) else None

    class Reader(pickle.Unpickler):
        def persistent_load(self, key: int) -> type:
            return classes[key]

    buffer = io.BytesIO()
    Writer(buffer).dump(density)
    buffer.seek(0)
    return Reader(buffer).load()
