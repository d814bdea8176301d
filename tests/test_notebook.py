"""The manual's notebook runs, and what it computes is held against quadrature."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.special import softmax

from benchmarks import nested_truths

NOTEBOOK = Path(__file__).parents[1] / "docs" / "workflow.ipynb"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
def test_the_notebook_runs_and_its_stored_report_is_right():
    cells = json.loads(NOTEBOOK.read_text(encoding="utf-8"))["cells"]
    found = {}
    for cell in cells:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), found)
    plt.close("all")

    x, y = found["data"][found["predictors"]].to_numpy(), found["data"]["target"].to_numpy()

    def exact(widths):
        return nested_truths.linear(0.25 * x * widths, y, sigma_scale=1)

    def with_hdl(scale):
        return exact(np.where(np.arange(6) == found["hdl"], scale, 1))

    log_bf = with_hdl(1) - with_hdl(0)
    assert found["factor"].log_bf == pytest.approx(log_bf, abs=0.01)
    widths, submodels = found["widths"], found["submodels"]
    np.testing.assert_allclose(widths["log_evidence"], list(map(with_hdl, widths.index)), atol=0.01)
    is_in = submodels.included.to_numpy()
    chances = softmax(list(map(exact, is_in))) @ is_in
    np.testing.assert_allclose(submodels.terms["probability"], chances, atol=0.005)
    # The two directions share the prior equally, so their evidences average to the whole.
    halves = np.logaddexp(found["protects"].log_evidence, found["harms"].log_evidence)
    assert halves - np.log(2) == pytest.approx(with_hdl(1), abs=0.01)
    assert f"HDL is {np.exp(log_bf):.3g} " in "".join(cells[-1]["outputs"][0]["text"])
