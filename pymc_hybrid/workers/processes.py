"""A pool of this machine's processes that starts fast and leaves nothing running."""

import copy
import multiprocessing
import os
import signal
import sys
import threading
import types
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

from pymc_hybrid.workers import task

MAX_PROCESSES = 61  # Windows can wait on no more.


def can_fork() -> bool:
    """Whether workers may be forked, which takes milliseconds and keeps what was compiled.

    PyMC forks its chains on Linux too. Forking is unsafe elsewhere, and once JAX has threads.
    """
    jax_backends = getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None)
    chosen = multiprocessing.get_start_method(allow_none=True)
    return sys.platform == "linux" and chosen in (None, "fork") and not jax_backends


def can_have_children() -> bool:
    """False inside the worker of another pool, whose owner is using the cores already."""
    return not multiprocessing.current_process().daemon


class ProcessPool(ProcessPoolExecutor):
    """Its workers never run the user's script, and ``kill`` does not wait for their tasks."""

    def __init__(self, size: int, *, fork: bool) -> None:
        context: Any = copy.copy(multiprocessing.get_context("fork" if fork else "spawn"))
        make_process = context.Process
        self._children: list[multiprocessing.Process] = []

        def record_process(*args: Any, **kwargs: Any) -> multiprocessing.Process:
            self._children.append(make_process(*args, **kwargs))
            return self._children[-1]

        context.Process = record_process
        self._size = min(size, MAX_PROCESSES)
        self._starting = _forking_quietly if fork else _hiding_main
        super().__init__(self._size, context, initializer=_prepare_worker)

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future:
        if len(self._children) >= self._size:
            return super().submit(function, *args, **kwargs)
        with self._starting():
            return super().submit(function, *args, **kwargs)

    def kill(self) -> None:
        """End the workers now."""
        started = [child for child in self._children if child.pid is not None]
        for child in started:
            child.kill()
        # Else the pool's thread waits for ever for the rest of a half-sent result.
        with suppress(AttributeError):
            self._result_queue._writer.close()  # type: ignore[attr-defined]
        self.shutdown()
        for child in started:
            child.join()


@contextmanager
def _forking_quietly() -> Iterator[None]:
    """Python warns of a fork beside any thread, and every notebook has some."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*multi-threaded.*fork", DeprecationWarning)
        yield


@contextmanager
def _hiding_main() -> Iterator[None]:
    """A spawned worker would rerun a script that has no ``__main__`` guard.

    It has no need to: cloudpickle sends the script's functions by value.
    """
    main = sys.modules["__main__"]
    sys.modules["__main__"] = types.ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


def _prepare_worker() -> None:
    # Ctrl-C is the parent's to handle. SIG_IGN would deafen the programs that a density runs too.
    signal.signal(signal.SIGINT, lambda number, frame: None)
    task.renew_locks()
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    """A notebook's restart kills the parent with no chance to clean up."""
    parent = multiprocessing.parent_process()
    if parent is not None:
        parent.join()
        os._exit(1)
