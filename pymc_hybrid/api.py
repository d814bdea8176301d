"""The two entry points. They pose the problem, have it solved, and hand the result over."""

import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from pymc_hybrid import arrays
from pymc_hybrid.core.compat import get_group
from pymc_hybrid.core.errors import EvidenceWarning
from pymc_hybrid.core.problem import Array
from pymc_hybrid.modes.space import with_periodic
from pymc_hybrid.options import RandomSeed, check_options, read_log_jacobian, with_log_jacobian
from pymc_hybrid.result.evidence import Evidence
from pymc_hybrid.result.storage import store
from pymc_hybrid.solve import solve
from pymc_hybrid.workers import spread


def compute_log_evidence(
    idata: Any,
    method: str = "hybrid",
    *,
    model: Any = None,
    allow_improper: bool = False,
    log_jacobian: ArrayLike | None = None,
    extend_inferencedata: bool = True,
    compile_kwargs: dict[str, Any] | None = None,
    compare_with: str | Iterable[str] = ("hybrid_constant", "bridge"),
    target_mcse: float = 0.005,
    max_evaluations: int | None = None,
    max_seconds: float | None = None,
    mode_search: str = "auto",
    cores: int | None = None,
    executor: Executor | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> Evidence:
    """Compute the log marginal likelihood of a PyMC model from its posterior draws.

    Parameters
    ----------
    idata : InferenceData, DataTree, Dataset or None
        A fit whose posterior group has every free variable, as ``pm.sample()`` returns it. That
        group alone, or what ``az.extract`` returns, serves too, but cannot store the result. A
        model with no free variable takes None, and its evidence is exact.
    method : str
        ``"hybrid"``, ``"hybrid_constant"``, ``"hybrid_mean"``, ``"bridge"``, ``"warp_bridge"``,
        ``"came"``, ``"harmonic_mean"`` or ``"laplace"``.
    model : pymc.Model or bambi.Model, optional
        The model that was sampled. By default, the one in context.
    allow_improper : bool
        Accept improper priors. Only ratios between models that share them then mean anything.
    log_jacobian : float or array, optional
        For a model of transformed data, the log of the transformation's absolute slope, summed and
        added to the log evidence. With ``-np.log(y)``, a model of log(y) compares with one of y.
    extend_inferencedata : bool
        Store the result in ``idata`` as the group ``log_evidence``, replacing any earlier one.
    compile_kwargs : dict, optional
        Passed on when the density is compiled, as in PyMC.
    compare_with : str or sequence of str
        Methods to report beside ``method``: their names, ``"all"`` or ``()``. One that fails
        gives a NaN row with its reason.
    target_mcse : float
        The Monte Carlo standard error, in nats, at which ``hybrid`` stops. With 0 it spends all
        of ``max_evaluations``.
    max_evaluations : int, optional
        The most points at which ``hybrid`` evaluates the density, the draws included. By default
        the effort follows the sampler's, with a floor for short fits.
    max_seconds : float, optional
        Return the estimate so far, with its error and verdict, after about this long. Reading and
        checking the model are never cut short. A seed fixes the result only if time is ample.
    mode_search : {"auto", "thorough", "off"}
        How hard ``hybrid`` looks for modes that the sampler missed. ``"auto"`` takes a quick look,
        and goes on while it finds any.
    cores : int, optional
        Processes that evaluate the density. By default, all cores if the density is slow enough
        for that to pay.
    executor : concurrent.futures.Executor, optional
        Evaluate the density there instead, for instance on ``dask_client.get_executor()``.
    random_seed : int, sequence of int, Generator or SeedSequence, optional
        The same seed gives the same numbers, with any number of workers.
    progressbar : bool
        Show a progress bar if the work takes more than a moment.

    Returns
    -------
    Evidence

    Raises
    ------
    EvidenceError
        If the input cannot give an evidence. ``idata`` and ``model`` stay as they were.

    Warns
    -----
    EvidenceWarning
        Once for each reason not to trust the result.

    Examples
    --------
    >>> with model:
    ...     idata = pm.sample()
    ...     evidence = pmh.compute_log_evidence(idata)
    """
    # Imported here so that plain arrays, and workers, do not pay for importing PyMC.
    from pymc_hybrid.model import build_problem

    options = check_options(
        method,
        compare_with,
        target_mcse,
        max_evaluations,
        cores,
        executor,
        random_seed,
        mode_search,
        max_seconds,
    )
    jacobian = read_log_jacobian(log_jacobian)
    problem = build_problem(
        idata,
        model,
        allow_improper=allow_improper,
        compile_kwargs=compile_kwargs,
        rng=options.stream("adapter"),
        workers=partial(spread, cores=options.cores, executor=options.executor),
        max_evaluations=options.settings.max_evaluations,
    )
    evidence = solve(with_log_jacobian(problem, jacobian), options, progressbar)
    if extend_inferencedata and problem.names and get_group(idata, "posterior") is not None:
        store(idata, evidence._record)
    _raise_warnings(evidence)
    return evidence


def estimate_log_evidence(
    draws: ArrayLike,
    log_density: Callable[[Array], Any],
    method: str = "hybrid",
    *,
    gradient: Callable[[Array], Any] | None = None,
    bounds: ArrayLike | None = None,
    periodic: Iterable[int] | None = None,
    vectorized: bool = False,
    compare_with: str | Iterable[str] = ("hybrid_constant", "bridge"),
    target_mcse: float = 0.005,
    max_evaluations: int | None = None,
    max_seconds: float | None = None,
    mode_search: str = "auto",
    cores: int | None = None,
    executor: Executor | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> Evidence:
    """Compute the log of the integral of ``exp(log_density)`` from draws made by any sampler.

    The parameters not listed here, the errors and the warnings are those of
    :func:`compute_log_evidence`.

    Parameters
    ----------
    draws : array of shape (draw, d) or (chain, draw, d)
        Posterior draws of continuous parameters, in the order in which they were made. A data
        frame, a list of chains of unequal length, and an ensemble sampler's (step, walker, d)
        serve too.
    log_density : callable
        The log of likelihood times prior at one point, with every normalising constant. It may
        return ``-inf``.
    gradient : callable, optional
        The gradient of ``log_density``. It makes ``hybrid`` several times more accurate.
    bounds : array of shape (d, 2), optional
        Each coordinate's lower and upper bound, with None, ``-inf`` or ``inf`` for an open side.
    periodic : sequence of int, optional
        The columns that are angles. The ``bounds`` of each must span one period.
    vectorized : bool
        Whether ``log_density`` and ``gradient`` take an (n, d) array instead of one point.

    Returns
    -------
    Evidence
    """
    options = check_options(
        method,
        compare_with,
        target_mcse,
        max_evaluations,
        cores,
        executor,
        random_seed,
        mode_search,
        max_seconds,
    )
    problem = arrays.build_problem(
        draws, log_density, gradient=gradient, bounds=bounds, vectorized=vectorized
    )
    evidence = solve(with_periodic(problem, periodic), options, progressbar, screen=arrays.screened)
    _raise_warnings(evidence)
    return evidence


def register() -> None:
    """Make :func:`compute_log_evidence` available as ``pymc.compute_log_evidence``."""
    import pymc

    pymc.compute_log_evidence = compute_log_evidence


def _raise_warnings(evidence: Evidence) -> None:
    for message in evidence.warnings:
        warnings.warn(message, EvidenceWarning, stacklevel=3)
