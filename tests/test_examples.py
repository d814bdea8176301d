"""Each example runs as a script, and its answer is held against one worked out another way."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import integrate, special, stats

from benchmarks import nested_truths

EXAMPLES = Path(__file__).parents[1] / "examples"
# Six times the default target for the standard error.
TOLERANCE = 0.03


def run(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")


def log_integral_over_scale(y, mean, covariance_at, prior):
    """The evidence of a normal model that is linear in all but one scale."""
    scales = np.linspace(1e-3, prior.isf(1e-9), 400)
    log_values = prior.logpdf(scales) + [
        stats.multivariate_normal.logpdf(y - mean, cov=covariance_at(scale)) for scale in scales
    ]
    peak = log_values.max()
    return peak + np.log(integrate.simpson(np.exp(log_values - peak), x=scales))


@pytest.mark.slow
def test_quickstart(capsys):
    script = run("quickstart")
    data, table, printed = script["data"], script["table"], capsys.readouterr().out
    for name, predictors in script["candidates"].items():
        exact = script["exact_log_evidence"](data[predictors].to_numpy(), data["target"])
        assert table.loc[name, "log_evidence"] == pytest.approx(exact, abs=TOLERANCE)
        assert f"Closed form: {exact:.4f}" in printed
    assert table["reliable"].all()
    assert printed.count("\nbridge ") == 2


@pytest.mark.slow
def test_pooled_or_hierarchical():
    script = run("pooled_or_hierarchical")
    y, group, table = script["y"], script["group"], script["table"]
    pooled = np.eye(len(y)) + 2**2
    exact = {
        "pooled": stats.multivariate_normal.logpdf(y, cov=pooled),
        "hierarchical": log_integral_over_scale(
            y, 0, lambda tau: pooled + tau**2 * (group[:, None] == group), stats.halfnorm()
        ),
    }
    assert table["log_evidence"].to_dict() == pytest.approx(exact, abs=TOLERANCE)
    assert table["reliable"].all()
    assert table["loo_rank"].equals(table["rank"])


@pytest.mark.slow
def test_bambi_bayes_factor():
    pytest.importorskip("bambi")
    script = run("bambi_bayes_factor")
    x, y = script["data"][["Situps", "Waist"]].to_numpy().T
    x = x - x.mean()

    def exact(slope_sd):
        signal = 5**2 + slope_sd**2 * np.outer(x, x)
        return log_integral_over_scale(
            y, 35, lambda sigma: signal + sigma**2 * np.eye(len(y)), stats.halfnorm(scale=5)
        )

    assert script["effect"].log_evidence == pytest.approx(exact(0.05), abs=TOLERANCE)
    assert script["factor"].log_bf == pytest.approx(exact(0.05) - exact(0), abs=TOLERANCE)
    assert script["factor"].reliable


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
def test_repeated_measures_keeps_the_random_slopes():
    pytest.importorskip("bambi")
    script = run("repeated_measures")
    plt.close(script["figure"])
    terms, exact = script["anova"].terms, nested_truths.matched_log_bfs(script["data"])
    np.testing.assert_allclose(terms["log_bf"], exact, atol=TOLERANCE)
    assert terms["reliable"].all()
    has_load = script["anova"].models["weight"] @ script["anova"].included["load"]
    assert (script["effect"] != 0).mean() == pytest.approx(has_load, abs=0.005)


@pytest.mark.slow
def test_graphical_model():
    script = run("graphical_model")
    x, table = script["x"], script["table"]

    def complete(*nodes):
        """The inverse Wishart evidence of a clique or a separator."""
        (n, p), scatter = x[:, nodes].shape, x[:, nodes].T @ x[:, nodes]
        nu = 3 + p - 1
        return (
            special.multigammaln((nu + n) / 2, p)
            - special.multigammaln(nu / 2, p)
            - n * p / 2 * np.log(np.pi)
            - (nu + n) / 2 * np.linalg.slogdet(np.eye(p) + scatter).logabsdet
        )

    exact = {
        "chain": complete(0, 1) + complete(1, 2) + complete(2, 3) - complete(1) - complete(2),
        "star": complete(0, 3) + complete(1, 3) + complete(2, 3) - 2 * complete(3),
        "complete": complete(0, 1, 2, 3),
    }
    assert table["log_evidence"].to_dict() == pytest.approx(exact, abs=TOLERANCE)
    assert table.index[0] == "chain"
    assert table["reliable"].all()


def test_plain_arrays():
    script = run("plain_arrays")
    y, evidence = script["y"], script["evidence"]
    exact = stats.multivariate_t.logpdf(y - 5, shape=0.25 * (np.eye(len(y)) + 2**2), df=4)
    assert evidence.log_evidence == pytest.approx(exact, abs=TOLERANCE)
    assert evidence.reliable
