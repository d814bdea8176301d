import math
from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_hybrid.result.evidence import assemble
from pymc_hybrid.result.printing import round_to_error, with_error
from tests.result.builders import AWKWARD_NAME, full_result, make_problem, make_run, simple_result


def visible_text(result):
    return " ".join(ElementTree.fromstring(result._repr_html_()).itertext())


def terminal_text(result):
    return " ".join(repr(result).split())


views = pytest.mark.parametrize("view", [terminal_text, visible_text])


@pytest.mark.parametrize(
    ("value", "error", "expected"),
    [
        (-31.31128, 0.0042, "-31.311 ± 0.004"),
        (-31.31128, 0.0014, "-31.3113 ± 0.0014"),
        (-1e6 - 0.123, 0.5, "-1000000.1 ± 0.5"),
        (-31.31128, 42.0, "-31 ± 42"),
        (-31.311284, 0.0, "-31.31128 ± 0.00001"),
        (-0.0001, 0.05, "0.00 ± 0.05"),
        (-31.31128, math.nan, "-31.31"),
    ],
)
def test_digits_follow_the_error(value, error, expected):
    assert with_error(value, error) == expected


@given(st.floats(-1e7, 1e7), st.floats(1e-4, 1e3))
def test_rounding_costs_little_beside_the_error(value, error):
    shown_value, shown_error = map(float, round_to_error(value, error))
    assert shown_value == pytest.approx(value, abs=error / 5)
    assert shown_error == pytest.approx(error, rel=0.2)


@views
def test_the_summary_has_the_estimate_the_rows_and_every_reason(view):
    text = view(full_result())
    for expected in [
        "-31.307 ± 0.004",
        "hybrid_constant 18.69 - 4,000 0.25 approximation",
        "bridge -31.337 0.020 4,000 0.25 unreliable",
        "laplace - - 4,000 0.25 failed",
        "laplace: No mode was found.",
        f"{AWKWARD_NAME} is ordered",
    ]:
        assert expected in text


@views
@pytest.mark.parametrize("mcse", [0.01, math.nan])
def test_a_flag_is_in_the_headline(view, mcse):
    headline, rest = view(simple_result(-3.0, mcse, warnings=("Stuck.",))).split("method", 1)
    assert "unreliable" in headline.lower()
    assert "Stuck." in rest


@views
def test_a_rough_comparison_method_raises_no_alarm(view):
    rough = make_run("hybrid_constant", 40.0, warnings=("It has no error bar.",))
    text = view(assemble(make_problem(), [make_run("hybrid", -3.0, 0.01), rough]))
    assert "hybrid_constant" in text
    assert "It has no error bar." not in text
    assert "unreliable" not in text.lower()
    assert "Warning" not in text


@views
def test_a_shared_sentence_is_said_once(view):
    others = [make_run(name, -3.0, 0.1, warnings=("Diverged.",)) for name in ("bridge", "came")]
    problem = make_problem(warnings=("Odd prior.",))
    text = view(assemble(problem, [make_run("hybrid", -3.0, 0.01), *others]))
    assert "bridge, came: Diverged." in text
    assert text.count("Diverged.") == text.count("Odd prior.") == 1


@views
def test_control_characters_are_spelled_out(view):
    assert r"x\x1b[2J" in view(simple_result(-3.0, warnings=("x\x1b[2J is stuck.",)))
