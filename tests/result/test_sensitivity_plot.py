from dataclasses import asdict

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pymc_hybrid as pmh
from pymc_hybrid.core.problem import Provenance
from tests.result.builders import AWKWARD_NAME, simple_result


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def make_table(**provenance):
    columns = {"log_evidence": [-7.0, -5, -6], "mcse": 0.3, "reliable": [True, False, True]}
    table = pd.DataFrame(columns, pd.Index([10, 0.1, 2], name="scale"))
    table.attrs = {
        "stretched": [AWKWARD_NAME],
        "fitted_setting": [1.0],
        "provenance": asdict(Provenance(**provenance)),
    }
    return table


def labelled(ax):
    return {line.get_label(): line for line in ax.lines}


def test_the_curve_is_the_bayes_factor_with_both_errors():
    ax = pmh.plot_sensitivity(make_table(), against=simple_result(-6.5, 0.4))
    ax.figure.canvas.draw()
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[0.1, 1.5], [2, 0.5], [10, -0.5]])
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == pytest.approx((-1.5, 2.5))
    assert labelled(ax)["fitted prior"].get_xdata()[0] == 1
    assert list(labelled(ax)["unreliable"].get_xdata()) == [0.1]
    assert ax.get_xscale() == "log"
    assert AWKWARD_NAME in ax.get_xlabel()


def test_a_second_table_is_subtracted_row_by_row():
    table, ax = make_table(), plt.subplots()[1]
    other = table.assign(log_evidence=[-8.0, -7, -9])
    assert pmh.plot_sensitivity(table, against=other, ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [2, 3, 1])
    with pytest.raises(pmh.EvidenceError, match="different settings"):
        pmh.plot_sensitivity(table, against=other.iloc[:2])


def test_a_model_that_cannot_be_compared_is_refused_or_flagged():
    with pytest.raises(pmh.EvidenceError, match="different observed data"):
        pmh.plot_sensitivity(
            make_table(data_fingerprint="3:a"), against=simple_result(0, data_fingerprint="3:b")
        )
    with pytest.warns(pmh.EvidenceWarning, match="improper"):
        ax = pmh.plot_sensitivity(make_table(improper_priors=("a",)), against=simple_result(0))
    assert len(labelled(ax)["unreliable"].get_xdata()) == 3


def test_another_table_is_refused():
    with pytest.raises(pmh.EvidenceError, match="prior_sensitivity"):
        pmh.plot_sensitivity(pmh.compare({"only": simple_result(0)}))
