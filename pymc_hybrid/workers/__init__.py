"""Where a density is evaluated: on the user's executor, or on this machine's cores if that pays."""

import math
import multiprocessing
import os
import signal
import sys
import threading
import time
import types
import warnings
from collections import deque
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from contextlib import AbstractContextManager, ExitStack, closing
from typing import Any

from pymc_hybrid.core.chunks import Evaluator, Result, Results, evaluate_chunk, single_threaded
from pymc_hybrid.core.problem import Array, Density
from pymc_hybrid.workers.dispatch import OnExecutor, WorkersFailed, renew_locks

# Left to choose, start workers once the work done and in hand exceeds their cost several times.
SECONDS_TO_REPAY_FORK = 0.5
SECONDS_TO_REPAY_SPAWN = 5.0
SECONDS_PER_TASK = 0.01  # A task's round trip takes about 0.3 ms.
MIN_SECONDS_PER_VALUE = 1e-7  # Three times the cost of sending a coordinate and its slope back.
MAX_AUTOMATIC_CORES = 16  # Each worker holds a copy of the data.
MAX_PROCESSES = 61  # Windows can wait on no more.


def spread(
    density: Density, *, cores: int | None, executor: Executor | None
) -> AbstractContextManager[Evaluator]:
    """Yield the density, evaluated on ``executor`` if there is one, else on up to ``cores``.

    The numbers are the same in every case. No process that it starts outlives the context.
    """
    single_threaded.forget_libraries()
    if executor is not None:
        return closing(OnExecutor(density, executor))
    # A daemon is the worker of another pool, whose owner is using the cores already.
    if cores == 1 or multiprocessing.current_process().daemon:
        return closing(Evaluator(density))
    return closing(OnCores(density, cores))


def can_fork() -> bool:
    """Whether workers may be forked, which takes milliseconds and keeps what was compiled.

    PyMC forks its chains on Linux too. Forking is unsafe elsewhere, and once JAX has threads.
    """
    jax_backends = getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None)
    chosen = multiprocessing.get_start_method(allow_none=True)
    return sys.platform == "linux" and chosen in (None, "fork") and not jax_backends


class OnCores(Evaluator):
    """Starts here, and moves to worker processes: at once if told how many, else when it pays."""

    def __init__(self, density: Density, cores: int | None) -> None:
        super().__init__(density)
        self._is_automatic = cores is None
        self._cores = cores
        self._fork = can_fork()
        self._seconds_here = 0.0
        # Seconds per point of the latest chunks, without and with the gradient.
        self._timings: dict[bool, deque[float]] = {False: deque(maxlen=3), True: deque(maxlen=3)}
        self._dispatcher: OnExecutor | None = None
        self._rehearsals: list[Future] = []
        self._workers = ExitStack()

    def close(self) -> None:
        self._dispatcher = None
        self._workers.close()

    def _map(self, chunks: list[Array], gradient: bool) -> Results:
        if self._fork and not self._timings[gradient]:
            self.close()  # Fork anew once this mode is compiled, so that workers inherit it.
        left = dict(enumerate(chunks))
        while left:
            try:
                yield from self._delegate(left, gradient)
            except WorkersFailed:
                self.close()
                if not self._is_automatic:
                    raise
                self._cores = 1  # The user asked for no workers, so is spared their troubles.
            if left:
                index = next(iter(left))
                yield index, self._evaluate_here(left.pop(index), gradient)

    def _evaluate_here(self, chunk: Array, gradient: bool) -> Result:
        started = time.perf_counter()
        result = evaluate_chunk(self._density, chunk, gradient)
        timings = self._timings[gradient]
        timings.append((time.perf_counter() - started) / len(chunk))
        if len(timings) > 1:  # The first call may have been compiling.
            self._seconds_here += min(timings) * len(chunk)
        return result

    def _delegate(self, left: dict[int, Array], gradient: bool) -> Results:
        """Empty ``left`` on the workers, if they are worth using and ready."""
        if self._cores == 1 or len(left) < 2 or not self._timings[gradient]:
            return
        first = next(iter(left.values()))
        seconds_per_chunk = min(self._timings[gradient]) * len(first)
        if self._is_automatic and not self._pays(gradient, first, seconds_per_chunk, len(left)):
            return
        if self._cores is None:
            from joblib import cpu_count  # Unlike os.cpu_count, it knows a container's quota.

            self._cores = min(cpu_count(), MAX_AUTOMATIC_CORES)
            if self._cores == 1:
                return
        dispatcher = self._dispatcher or self._start(self._cores, first, gradient)
        if self._rehearsals and not any(future.done() for future in self._rehearsals):
            return
        per_task = min(math.ceil(SECONDS_PER_TASK / seconds_per_chunk), len(left) // self._cores)
        indices = list(left)
        with closing(dispatcher._map(list(left.values()), gradient, max(per_task, 1))) as results:
            for position, result in results:
                del left[indices[position]]
                yield indices[position], result

    def _pays(self, gradient: bool, chunk: Array, seconds_per_chunk: float, n_chunks: int) -> bool:
        seconds_left = seconds_per_chunk * n_chunks
        repay = SECONDS_TO_REPAY_FORK if self._fork else SECONDS_TO_REPAY_SPAWN
        return (
            len(self._timings[gradient]) > 1
            and seconds_per_chunk > MIN_SECONDS_PER_VALUE * chunk.size
            and seconds_left > 2 * SECONDS_PER_TASK
            and (self._dispatcher is not None or self._seconds_here + seconds_left > repay)
        )

    def _start(self, cores: int, chunk: Array, gradient: bool) -> OnExecutor:
        context = multiprocessing.get_context("fork" if self._fork else "spawn")
        try:
            pool = ProcessPoolExecutor(min(cores, MAX_PROCESSES), context, _prepare_worker)
            self._workers.callback(_kill, pool)
            # It must exist before a fork, for the workers to inherit its density.
            self._dispatcher = dispatcher = OnExecutor(self._density, pool, abandon=self.close)
            self._workers.callback(dispatcher.close)
            _launch(pool, fork=self._fork)
        except (OSError, NotImplementedError) as error:
            raise WorkersFailed(
                f"This system cannot start worker processes ({error}). Pass cores=1."
            ) from error
        # Spawned workers take seconds to import and compile. Work goes on here until one has.
        n_rehearsals = 0 if self._fork else cores
        self._rehearsals = [dispatcher.submit([chunk], gradient) for _ in range(n_rehearsals)]
        return dispatcher


def _launch(pool: Any, *, fork: bool) -> None:
    """Start every worker now, without running the user's script again."""
    main = sys.modules["__main__"]
    # A spawned worker has no need of the script: cloudpickle sends its functions by value.
    sys.modules["__main__"] = main if fork else types.ModuleType("__main__")
    try:
        with warnings.catch_warnings():
            # Python warns of a fork beside any thread, and every notebook has some.
            warnings.filterwarnings("ignore", ".*multi-threaded.*fork", DeprecationWarning)
            pool._launch_processes()
    finally:
        sys.modules["__main__"] = main


def _kill(pool: Any) -> None:
    """End the workers without waiting for their tasks."""
    children = list(pool._processes.values())
    for child in children:
        child.kill()
    # Else the pool's thread waits for ever for the rest of a half-sent result.
    pool._result_queue._writer.close()
    pool.shutdown()
    for child in children:
        child.join()


def _prepare_worker() -> None:
    # Ctrl-C is the parent's to handle. SIG_IGN would deafen the programs that a density runs too.
    signal.signal(signal.SIGINT, lambda number, frame: None)
    renew_locks()
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    """A notebook's restart kills the parent with no chance to clean up."""
    parent = multiprocessing.parent_process()
    if parent is not None:
        parent.join()
        os._exit(1)
