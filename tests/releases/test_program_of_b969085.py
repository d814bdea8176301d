"""A program that uses every public name and argument of commit b969085. Never edit it to pass."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_hybrid as pmh
from tests.releases.write_b969085 import build

METHODS = [
    *("hybrid", "hybrid_constant", "hybrid_mean", "bridge"),
    *("warp_bridge", "came", "harmonic_mean", "laplace"),
]


@pytest.fixture(scope="module")
def computed():
    pytest.importorskip("h5netcdf")
    idata = az.from_netcdf(str(Path(__file__).with_name("b969085.nc")))
    with ThreadPoolExecutor(1) as executor:
        evidence = pmh.compute_log_evidence(
            idata=idata,
            method="hybrid",
            model=build(),
            allow_improper=False,
            extend_inferencedata=True,
            compile_kwargs={"mode": "FAST_COMPILE"},
            compare_with="all",
            target_mcse=0.005,
            max_evaluations=20_000,
            cores=None,
            executor=executor,
            random_seed=[1, 2],
            progressbar=False,
        )
    return idata, evidence


def test_a_result(computed):
    idata, evidence = computed
    # Two free means, cut to the half in which they increase.
    free = stats.multivariate_normal.logpdf([[-1.0, -0.5], [1.5, 2.0]], cov=np.eye(2) + 4).sum()
    truth = free + np.log(2) + stats.norm.logcdf(2.5 * 8 / 9, scale=np.sqrt(8 / 9))
    assert abs(evidence.log_evidence - truth) < 4 * evidence.mcse
    assert (evidence.method, evidence.reliable, evidence.warnings) == ("hybrid", True, ())
    assert all(isinstance(note, str) for note in evidence.notes)
    assert evidence.n_evaluations <= 20_000
    table = evidence.estimates
    assert list(table) == ["log_evidence", "mcse", "n_evaluations", "seconds", "reliable"]
    assert list(table.index) == list(evidence.warnings_by_method) == METHODS
    partition = evidence.partition
    assert partition.lower.shape == partition.upper.shape == (len(partition), 2)
    assert partition.mass.sum() == pytest.approx(1)
    lower, upper, mass, value = partition[0]
    assert (lower < upper).all()
    assert (mass, value) == (partition.mass[0], partition.value[0])
    assert pmh.Evidence.from_idata(idata=idata, check_draws=True) == evidence
    stored = idata["log_evidence"].sel({"method": "bridge"})["log_evidence"]
    assert float(stored) == table.loc["bridge", "log_evidence"]


def test_comparisons_and_plots(computed):
    idata, evidence = computed
    factor = pmh.bayes_factor(fit_a=idata, fit_b=evidence, allow_different_data=False)
    assert (factor.log_bf, factor.bf, factor.reliable, factor.warnings) == (0, 1, True, ())
    assert factor.mcse == pytest.approx(np.sqrt(2) * evidence.mcse)
    with pytest.warns(pmh.EvidenceWarning):
        table = pmh.compare(
            fits={"a": idata, "b": evidence},
            prior_probs={"a": 3, "b": 1},
            allow_different_data=True,
        )
    assert table["weight"].to_dict() == pytest.approx({"a": 0.75, "b": 0.25})
    figure, axes = plt.subplots(4)
    pmh.plot_compare(table=table, ax=axes[0])
    pmh.plot_evidence(evidence=evidence, ax=axes[1], overlap_ax=axes[2])
    pmh.plot_partition(evidence=idata, var_names=["mu"], method="hybrid_constant", ax=axes[3])
    assert all(ax.has_data() for ax in axes)
    plt.close(figure)


def test_plain_arrays():
    evidence = pmh.estimate_log_evidence(
        draws=np.random.default_rng(0).exponential(size=(2, 500, 1)),
        log_density=lambda x: 2 - x[:, 0],
        method="hybrid",
        gradient=lambda x: -np.ones_like(x),
        bounds=[(0, np.inf)],
        vectorized=True,
        compare_with=("bridge",),
        target_mcse=0.01,
        max_evaluations=None,
        cores=1,
        executor=None,
        random_seed=np.random.default_rng(0),
        progressbar=True,
    )
    assert evidence.log_evidence == pytest.approx(2, abs=0.01)


def test_registering_and_errors(monkeypatch):
    monkeypatch.setattr(pm, "compute_log_evidence", None, raising=False)
    pmh.register()
    assert pm.compute_log_evidence is pmh.compute_log_evidence
    assert issubclass(pmh.EvidenceWarning, UserWarning)
    with pytest.raises(ValueError, match="method") as caught:
        pmh.estimate_log_evidence(np.zeros((20, 1)), sum, "no such method")
    assert isinstance(caught.value, pmh.EvidenceError)
