"""Results and fits made by hand, so that the reports are tested without any sampling."""

import math

import arviz as az
import numpy as np
import xarray as xr

from pymc_hybrid.core.compat import set_group
from pymc_hybrid.core.estimate import Estimate, Overlap, Run
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.fingerprint import fingerprint_data, fingerprint_draws
from pymc_hybrid.core.partition import Partition
from pymc_hybrid.core.problem import Correction, Problem, Provenance
from pymc_hybrid.result.evidence import assemble
from pymc_hybrid.result.storage import store

IS_DATATREE = not az.__version__.startswith("0.")
AWKWARD_NAME = "<b>β</b>[$x^$, [/red]]"
NAMES = ("beta[age]", AWKWARD_NAME, "sigma")


def make_idata(**groups):
    idata = xr.DataTree() if IS_DATATREE else az.InferenceData()
    for name, group in groups.items():
        set_group(idata, name, group)
    return idata


def make_posterior(seed=0, n_draws=30):
    rng = np.random.default_rng(seed)
    return xr.Dataset(
        {
            "beta": (("chain", "draw", "row", "column"), rng.normal(size=(2, n_draws, 3, 2))),
            "sigma": (("chain", "draw"), rng.gamma(2, size=(2, n_draws))),
        },
        {"chain": [0, 1], "draw": range(n_draws)},
    )


def make_findings(warnings=(), notes=()):
    return (
        *(Finding.warning("some-warning", text) for text in warnings),
        *(Finding.note("some-note", text) for text in notes),
    )


def make_correction(log_value, text, mcse=0.0):
    return Correction(log_value, Finding.note("some-correction", text), mcse)


def make_problem(names=NAMES, n_draws=40, warnings=(), notes=(), **fields):
    d = len(names)
    return Problem(
        density=None,
        draws=np.random.default_rng(0).normal(size=(2, n_draws, d)),
        bounds=np.tile([-np.inf, np.inf], (d, 1)),
        discrete=np.zeros(d, dtype=bool),
        names=tuple(names),
        transforms=tuple("log" if name == "sigma" else "" for name in names),
        findings=make_findings(warnings, notes),
        **fields,
    )


def make_partition(edge=math.inf):
    """Three leaves in three dimensions: the first is cut at 0, and its right half on the third."""
    return Partition(
        lower=[[-edge, -edge, -edge], [0, -edge, -edge], [0, -edge, 0.5]],
        upper=[[0, edge, edge], [edge, edge, 0.5], [edge, edge, edge]],
        mass=[0.5, 0.35, 0.15],
        value=[1.0, 1.1, 2.0],
    )


def make_run(method, *args, warnings=(), notes=(), **fields):
    estimate = Estimate(*args, findings=make_findings(warnings, notes), **fields)
    return Run(method, estimate, n_evaluations=4000, seconds=0.25)


def simple_result(log_evidence, mcse=0.01, *, warnings=(), names=NAMES, **provenance):
    problem = make_problem(names, provenance=Provenance(**provenance))
    return assemble(problem, [make_run("hybrid", log_evidence, mcse, warnings=warnings)])


def full_result(idata=None, n_draws=40):
    """A result with everything that one can hold."""
    rng = np.random.default_rng(1)
    overlap = Overlap(np.r_[-np.inf, rng.normal(-0.1, 0.4, n_draws)], rng.normal(0.1, 0.4, n_draws))
    problem = make_problem(
        n_draws=n_draws,
        corrections=(make_correction(math.log(2), f"{AWKWARD_NAME} is ordered: added log 2."),),
        notes=("A Potential's constant is the user's.",),
        provenance=Provenance(fingerprint_data([[1, 2, 3]]), fingerprint_draws(idata), ("sigma",)),
    )
    runs = [
        make_run(
            "hybrid",
            -32.0,
            0.004,
            notes=("Annealed.",),
            partition=make_partition(),
            overlap=overlap,
        ),
        make_run("hybrid_constant", 18.0, partition=make_partition(3.0)),
        make_run("bridge", -32.03, 0.02, warnings=("It did not converge. Draw more.",)),
        make_run("laplace", math.nan, warnings=("No mode was found. Choose another method.",)),
    ]
    return assemble(problem, runs)


def stored_fit():
    idata = make_idata(posterior=make_posterior())
    result = full_result(idata)
    store(idata, result._record)
    return idata, result
