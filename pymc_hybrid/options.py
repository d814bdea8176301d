"""The arguments that both entry points share, checked before any costly work."""

import copy
import math
import time
import zlib
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_hybrid.core.budget import MIN_EVALUATIONS, Budget
from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.problem import Correction, Problem
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.methods import METHODS

RandomSeed = int | Sequence[int] | np.random.Generator | np.random.SeedSequence | None


@dataclass(frozen=True)
class Options:
    methods: tuple[str, ...]  # The main method first.
    settings: Settings
    cores: int | None
    executor: Executor | None
    entropy: tuple[int, ...]
    deadline: float = math.inf

    def budget(self) -> Budget:
        """Return a new count of evaluations, under the call's one deadline."""
        return Budget(deadline=self.deadline)

    def stream(self, name: str) -> np.random.Generator:
        """Return a generator for one named job, so that no job's numbers depend on another's."""
        return np.random.default_rng([*self.entropy, zlib.crc32(name.encode())])


def check_options(
    method: str,
    compare_with: str | Iterable[str],
    target_mcse: float,
    max_evaluations: int | None,
    cores: int | None,
    executor: Executor | None,
    random_seed: RandomSeed,
    mode_search: str = "auto",
    max_seconds: float | None = None,
) -> Options:
    is_time = isinstance(max_seconds, Real) and not isinstance(max_seconds, bool)
    if max_seconds is not None and not (is_time and max_seconds > 0):
        raise EvidenceError(f"`max_seconds` is {max_seconds!r}. Pass a positive number, or None.")
    if not isinstance(mode_search, str) or mode_search not in ("auto", "thorough", "off"):
        raise EvidenceError(f"`mode_search` is {mode_search!r}. Pass 'auto', 'thorough' or 'off'.")
    if not isinstance(target_mcse, Real) or not 0 <= float(target_mcse) < math.inf:
        raise EvidenceError(
            f"`target_mcse` is {target_mcse!r}, which is no standard error. Pass a number of "
            "nats such as 0.005, or 0 to spend all of `max_evaluations`."
        )
    if executor is not None and not isinstance(executor, Executor):
        raise EvidenceError(
            f"`executor` is a {type(executor).__name__}, not an executor. Pass a "
            "concurrent.futures.Executor, such as Dask's `client.get_executor()`."
        )
    return Options(
        methods=_check_methods(method, compare_with),
        settings=Settings(
            target_mcse=float(target_mcse),
            max_evaluations=check_count("max_evaluations", max_evaluations, MIN_EVALUATIONS),
            mode_search=mode_search,
        ),
        cores=check_count("cores", cores, 1),
        executor=executor,
        entropy=_draw_entropy(random_seed),
        deadline=time.monotonic() + float(max_seconds or math.inf),
    )


def _check_methods(method: str, compare_with: Any) -> tuple[str, ...]:
    if not isinstance(method, str | Sequence):
        raise EvidenceError(
            f"`method` is a {type(method).__name__}, not a method's name. The fit or the draws "
            "come first, and a model or a gradient goes by keyword, as `model=` or `gradient=`."
        )
    if isinstance(compare_with, str):
        others = list(METHODS) if compare_with == "all" else [compare_with]
    elif isinstance(compare_with, Iterable):
        others = list(compare_with)
    else:
        others = [] if compare_with is None else [compare_with]
    for argument, names in (("method", [method]), ("compare_with", others)):
        for name in names:
            if not isinstance(name, str) or name not in METHODS:
                shown = repr(name) if isinstance(name, str) else f"a {type(name).__name__}"
                raise EvidenceError(
                    f"`{argument}` has {shown}, which is an unknown method. "
                    f"Choose from {', '.join(map(repr, METHODS))}."
                )
    return tuple(dict.fromkeys([method, *others]))


def check_count(name: str, value: Any, minimum: int) -> int | None:
    if value is None:
        return None
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or isinstance(value, bool) or value < minimum:
        raise EvidenceError(
            f"`{name}` is {value!r}. Pass a whole number of at least {minimum}, or None."
        )
    return int(value)


def read_log_jacobian(log_jacobian: ArrayLike | None) -> float | None:
    """Check the user's argument, and sum it."""
    if log_jacobian is None:
        return None
    try:
        terms = np.ma.asarray(log_jacobian).compressed()
        total = np.nan if terms.dtype.kind == "b" or not terms.size else terms.astype(float).sum()
    except (TypeError, ValueError):
        total = np.nan
    if not np.isfinite(total):
        raise EvidenceError(
            "`log_jacobian` must be a finite number, or an array of them with one for each "
            "observation. For a model of log(y), pass -np.log(y), without any missing values."
        )
    return float(total)


def with_log_jacobian(problem: Problem, log_jacobian: float | None) -> Problem:
    """The problem whose integral is the density of the data before they were transformed."""
    if log_jacobian is None:
        return problem
    note = Finding.note(
        "log-jacobian",
        f"The log Jacobian of the data's transformation, {log_jacobian:+.4f}, was added, so this "
        "is the evidence of the data on their original scale.",
    )
    return replace(
        problem,
        corrections=(*problem.corrections, Correction(log_jacobian, note, is_of_likelihood=True)),
        provenance=replace(problem.provenance, log_jacobian=log_jacobian),
    )


def _draw_entropy(random_seed: RandomSeed) -> tuple[int, ...]:
    try:
        # A copy, as in PyMC: the caller's generator does not advance.
        rng = np.random.default_rng(copy.deepcopy(random_seed))
    except (TypeError, ValueError) as error:
        raise EvidenceError(
            f"`random_seed` is {random_seed!r}, which is no seed. Pass a non-negative integer, "
            "a sequence of them, a NumPy Generator or None."
        ) from error
    return tuple(rng.integers(2**32, size=4).tolist())
