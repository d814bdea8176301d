import copy
import math
import pickle

import numpy as np
import pytest

from pymc_hybrid.core.estimate import Overlap
from pymc_hybrid.result.evidence import assemble
from tests.result.builders import (
    full_result,
    make_correction,
    make_partition,
    make_problem,
    make_run,
    simple_result,
)


def test_corrections_reach_every_method():
    corrections = (
        make_correction(1.5, "First.", mcse=0.04),
        make_correction(-0.5, "Second.", mcse=0.12),
    )
    runs = [make_run("hybrid", -10.0, 0.03, notes=("Own.",)), make_run("laplace", -12.0)]
    result = assemble(make_problem(corrections=corrections, notes=("Assumed.",)), runs)
    assert result.estimates["log_evidence"].to_dict() == {"hybrid": -9.0, "laplace": -11.0}
    np.testing.assert_allclose(result.estimates["mcse"], [0.13, np.nan])
    assert result.notes == ("First.", "Second.", "Assumed.", "Own.")
    assert result.reliable is True


def test_a_warning_about_the_problem_flags_every_method():
    runs = [make_run("hybrid", -1.0, 0.1, warnings=("Own.",)), make_run("bridge", -1.0, 0.1)]
    result = assemble(make_problem(warnings=("Shared.",)), runs)
    assert result.warnings_by_method == {"hybrid": ("Shared.", "Own."), "bridge": ("Shared.",)}
    assert not result.estimates["reliable"].any()


def test_trouble_in_a_comparison_method_stays_in_its_row():
    result = full_result()
    assert (result.method, result.reliable, result.warnings) == ("hybrid", True, ())
    assert result.estimates["reliable"].tolist() == [True, True, False, False]
    assert "No mode" in result.warnings_by_method["laplace"][0]


@pytest.mark.parametrize("value", [math.nan, math.inf, -math.inf])
def test_an_estimate_that_is_not_finite_is_flagged_with_a_reason(value):
    result = simple_result(value)
    assert not result.reliable
    assert f"gave {value}" in result.warnings[0]


def test_estimates_has_the_documented_shape():
    table = full_result().estimates
    assert table.index.name == "method"
    assert {name: dtype.kind for name, dtype in table.dtypes.items()} == {
        "log_evidence": "f",
        "mcse": "f",
        "n_evaluations": "i",
        "seconds": "f",
        "reliable": "b",
    }


def test_partition_is_the_main_methods_alone():
    assert np.isinf(full_result().partition.lower[0]).all()
    runs = [make_run("bridge", -1.0, 0.1), make_run("hybrid", -1.0, partition=make_partition())]
    assert assemble(make_problem(), runs).partition is None


@pytest.mark.parametrize(
    "clone", [lambda x: x, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_a_result_cannot_be_changed(clone):
    result = clone(full_result())
    table = result.estimates
    table.loc["hybrid", "log_evidence"] = 0.0
    result.warnings_by_method.clear()
    for name in ("log_evidence", "reliable", "estimates", "anything"):
        with pytest.raises(AttributeError):
            setattr(result, name, 0)
    with pytest.raises(ValueError, match="read-only"):
        result.partition.mass[0] = 1.0
    assert result == full_result()
    assert hash(result) == hash(full_result())
    assert result != simple_result(result.log_evidence, result.mcse)


def test_a_result_shares_no_memory_with_its_inputs():
    problem, overlap = make_problem(), Overlap(np.zeros(5), np.zeros(5))
    result = assemble(problem, [make_run("hybrid", -1.0, 0.1, overlap=overlap)])
    before = copy.deepcopy(result)
    problem.draws[:] = overlap.at_draws[:] = 7.0
    assert result == before


def test_a_wide_model_gives_a_small_result_that_keeps_the_extreme_ratios():
    problem = make_problem([f"x[{i}]" for i in range(10_000)], n_draws=200)
    ratios = np.random.default_rng(0).normal(size=1_000_000)
    result = assemble(problem, [make_run("hybrid", -1.0, 0.1, overlap=Overlap(ratios, ratios))])
    assert len(pickle.dumps(result)) < 5e6
    kept = result._record.runs[0].estimate.overlap.at_draws
    assert (kept.min(), kept.max()) == (ratios.min(), ratios.max())
