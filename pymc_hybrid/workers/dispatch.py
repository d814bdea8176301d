"""Sending chunks to an executor, and the density to each of its workers once."""

import os
import pickle
import uuid
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import NoReturn

import cloudpickle

from pymc_hybrid.core.chunks import Result, Results, evaluate_chunk
from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.problem import Array, Density
from pymc_hybrid.workers import task
from pymc_hybrid.workers.task import Failure

# The first tasks all carry the density, and an executor may hold a copy for each.
MAX_BYTES_IN_FIRST_TASKS = 2**27
MAX_PENDING = 512  # More than most clusters have workers; it bounds what waits in queues.
POLL_SECONDS = 0.5  # An endless wait would be deaf to Ctrl-C on Windows.


class WorkersFailed(EvidenceError):
    """The workers, rather than the density, are at fault."""


def _cancel(futures: Iterable[Future]) -> None:
    for future in futures:
        future.cancel()


class Dispatcher:
    """Runs one density on one executor.

    ``abandon`` stops unfinished tasks after an exception.
    """

    def __init__(
        self,
        density: Density,
        executor: Executor,
        *,
        abandon: Callable[[Iterable[Future]], None] = _cancel,
    ) -> None:
        self._density = density
        self._executor = executor
        self._abandon = abandon
        self._payload: bytes | None = None
        self._window = MAX_PENDING
        self._token = uuid.uuid4().hex
        task.originals[self._token] = os.getpid(), density

    def close(self) -> None:
        """Let go of the density. The executor is its owner's to shut down."""
        task.originals.pop(self._token, None)

    def submit(self, chunks: list[Array], gradient: bool, *, with_density: bool) -> Future:
        """Start one task."""
        payload = self._pickled() if with_density else None
        try:
            return self._executor.submit(task.run, self._token, payload, chunks, gradient)
        except Exception as error:  # Each library has its own for an executor that is closed.
            raise _broken(error) from error

    def map(self, chunks: list[Array], gradient: bool, chunks_per_task: int) -> Results:
        """Yield each chunk's index and result as it arrives. Closing it abandons the rest."""
        waiting = deque((start, False) for start in range(0, len(chunks), chunks_per_task))
        pending: dict[Future, tuple[int, list[Array]]] = {}
        try:
            while waiting or pending:
                while waiting and len(pending) < min(self._window, MAX_PENDING):
                    start, was_asked = waiting.popleft()
                    group = chunks[start : start + chunks_per_task]
                    pending[self.submit(group, gradient, with_density=was_asked)] = start, group
                for future in wait(pending, POLL_SECONDS, FIRST_COMPLETED).done:
                    start, group = pending.pop(future)
                    outcome = _outcome(future)
                    if isinstance(outcome, Failure):
                        self._abandon(pending)
                        self._raise(outcome, group, gradient)
                    elif outcome is None:  # That worker is new, and lacks the density.
                        waiting.appendleft((start, True))
                    else:
                        self._window += 1
                        yield from enumerate(outcome, start)
                # wait() never reports a task that was cancelled by shutting its executor down.
                for future in filter(Future.cancelled, pending):
                    _outcome(future)
        finally:
            if pending:
                self._abandon(pending)

    def _pickled(self) -> bytes:
        """Pickle the density when it is first asked for; threads and forks never ask."""
        if self._payload is None:
            try:
                self._payload = cloudpickle.dumps(self._density)
            except Exception as error:
                raise WorkersFailed(
                    f"The density cannot be pickled for the workers ({error}). Keep open files and "
                    "locks out of it, or pass cores=1 and no executor."
                ) from error
            self._window = max(2, MAX_BYTES_IN_FIRST_TASKS // len(self._payload))
        return self._payload

    def _raise(self, failure: Failure, chunks: list[Array], gradient: bool) -> NoReturn:
        """Raise the density's exception here, so that it has its own class and a live traceback."""
        with task.exclusively():
            for chunk in chunks:
                evaluate_chunk(self._density, chunk, gradient)
        if failure.while_loading:
            raise WorkersFailed(
                "A worker could not load the density. Install the same packages on the workers as "
                f"here, or pass cores=1 and no executor. Its error was:\n{failure.traceback}"
            )
        try:
            error = pickle.loads(failure.pickled or b"")
        except Exception:
            error = RuntimeError("The density raised an exception that cannot be pickled.")
        error.add_note(f"It was raised only on a worker:\n{failure.traceback}")
        raise error


def _outcome(future: Future) -> list[Result] | Failure | None:
    try:
        return future.result()
    except Exception as error:
        raise _broken(error) from error


def _broken(error: Exception) -> WorkersFailed:
    return WorkersFailed(
        f"The workers stopped with {error!r}: one crashed or ran out of memory, or the executor "
        "was shut down. Try again with fewer workers, or with cores=1 and no executor."
    )
