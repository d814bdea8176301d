"""Plain arrays whose draws miss a mode, against exact values."""

import math
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats
from scipy.special import logsumexp, softmax

import pymc_hybrid as pmh
from benchmarks.cases import MANY_DRAWS
from benchmarks.modes.landscapes import egg_box, shells, two_sinusoids
from tests.findings import codes, message, warning_codes
from tests.truth import assert_right


def estimate(draws, log_density, **options):
    options = {"vectorized": True, "compare_with": (), "random_seed": 0, "cores": 1, **options}
    with warnings.catch_warnings(action="ignore", category=pmh.EvidenceWarning):
        return pmh.estimate_log_evidence(draws, log_density, progressbar=False, **options)


def assert_precise(evidence, truth=0.0):
    assert_right(evidence, truth, tolerance=0.015)
    assert evidence.mcse < 0.007


class Normals:
    """A normalised mixture of spherical normals."""

    def __init__(self, weights, centres, widths):
        self.centres, self.widths = np.array(centres, float), np.array(widths, float)[:, None]
        self.log_weights = np.log(weights)

    def terms(self, x):
        return self.log_weights + (
            -(((x[:, None] - self.centres) / self.widths) ** 2) / 2
            - np.log(self.widths * np.sqrt(2 * np.pi))
        ).sum(-1)

    def __call__(self, x):
        return np.logaddexp.reduce(self.terms(x), axis=1)

    def gradient(self, x):
        pulls = (self.centres - x[:, None]) / self.widths**2
        return (softmax(self.terms(x), axis=1)[..., None] * pulls).sum(axis=1)

    def chains(self, homes, n_draws=500):
        noise = np.random.default_rng(0).normal(size=(len(homes), n_draws, self.centres.shape[1]))
        return self.centres[homes, None] + self.widths[homes, None] * noise


PAIR = Normals([0.7, 0.3], [[-2, -2], [5, 5]], [1, 0.3])
BOX = {"bounds": [(-10, 10)] * 2}


@pytest.mark.parametrize("gradient", [PAIR.gradient, None])
def test_a_missed_mode_is_weighed_and_reported(gradient):
    evidence = estimate(PAIR.chains([0, 0]), PAIR, gradient=gradient, **BOX)
    assert_precise(evidence)
    assert "x[0] = " in message(evidence, "missed-modes")
    assert list(evidence.modes) == ["mass", "share_of_draws", "x[0]", "x[1]"]
    assert evidence.modes["mass"].tolist() == pytest.approx([0.7, 0.3], abs=0.01)
    assert evidence.modes["share_of_draws"].tolist() == [1, 0]
    assert evidence.modes.iloc[:, 2:].to_numpy() == pytest.approx(PAIR.centres, abs=0.1)
    for leaf, centre in zip(evidence.partition, PAIR.centres, strict=True):
        assert ((leaf.lower < centre) & (centre < leaf.upper)).all()
    assert evidence.partition.mass == pytest.approx([0.7, 0.3], abs=0.01)


def test_a_missed_mode_is_plotted_and_contradicts_the_bridge():
    evidence = estimate(PAIR.chains([0, 0]), PAIR, compare_with="bridge", **BOX)
    assert evidence.estimates["reliable"].tolist() == [True, False]
    ax = pmh.plot_partition(evidence, ax=Figure().add_subplot())
    assert np.array(ax.collections[-1].get_offsets()) == pytest.approx(PAIR.centres, abs=0.1)
    assert min(ax.get_xlim()[1], ax.get_ylim()[1]) > 5


def test_the_search_can_be_turned_off():
    evidence = estimate(PAIR.chains([0, 0]), PAIR, mode_search="off", **BOX)
    assert_precise(evidence, math.log(0.7))
    assert codes(evidence) == ["modes-not-searched"]
    assert evidence.modes.empty


@pytest.mark.parametrize("bad", ["quick", None, True])
def test_an_unknown_search_is_refused(bad):
    with pytest.raises(pmh.EvidenceError, match="mode_search"):
        estimate(PAIR.chains([0]), PAIR, mode_search=bad)


@pytest.mark.slow
def test_a_thorough_search_finds_a_narrower_mode():
    density = Normals([0.7, 0.3], [[-2] * 4, [5] * 4], [1, 0.2])
    options = {"gradient": density.gradient, "bounds": [(-10, 10)] * 4, "mode_search": "thorough"}
    assert_precise(estimate(density.chains([0, 0]), density, **options))


def test_components_that_can_change_places_are_found_without_bounds():
    centres = np.array([[100, 3, 120, 7, 50], [120, 7, 100, 3, 50]])
    density = Normals([0.5, 0.5], centres, [0.01, 0.01])
    assert_precise(estimate(density.chains([0, 0]), density, gradient=density.gradient))


@pytest.mark.parametrize("weight", [0.9, 1 - 1e-9])
def test_chains_are_weighed_by_the_mass_of_their_modes(weight):
    density = Normals([weight, 1 - weight], [[0, 0, 0], [9, 0, 9]], [1, 0.5])
    evidence = estimate(density.chains([0, 1, 0]), density, gradient=density.gradient)
    assert_precise(evidence)
    assert "misweighted-modes" in codes(evidence)
    assert evidence.modes["mass"][0] == pytest.approx(weight, abs=0.005)
    assert evidence.modes["share_of_draws"].tolist() == pytest.approx([2 / 3, 1 / 3])


@pytest.mark.parametrize(
    "build", [MANY_DRAWS["funnel"], MANY_DRAWS["two_modes"]], ids=["funnel", "two modes"]
)
def test_fair_draws_give_the_same_bits_for_few_more_evaluations(build):
    case = build(0)
    draws = case.sample(np.random.default_rng(0), 2000)
    on, off = (
        estimate(
            draws, case.log_density, gradient=case.gradient, target_mcse=0.05, mode_search=mode
        )
        for mode in ("auto", "off")
    )
    assert on.log_evidence == off.log_evidence
    assert (codes(on), codes(off)) == (["mode-search-limited"], ["modes-not-searched"])
    assert off.n_evaluations < on.n_evaluations < off.n_evaluations + 2500
    assert len(on.modes) == (2 if case.name == "two_modes" else 1)
    assert on.modes["mass"].to_numpy() == pytest.approx(on.modes["share_of_draws"], abs=0.04)


@pytest.mark.parametrize("cap", [1500, 8000])
def test_the_cap_holds_and_every_evaluation_is_counted(cap):
    box, counts = egg_box(), []

    def log_density(x):
        counts.append(len(x))
        return box.log_density(x)

    draws = np.random.default_rng(0).normal(4 * np.pi, 0.1, (2, 500, 2))
    evidence = estimate(draws, log_density, bounds=box.box, max_evaluations=cap)
    assert 0.9 * evidence.n_evaluations < sum(counts) <= evidence.n_evaluations <= cap
    assert "mode-search-unfinished" in warning_codes(evidence)


@pytest.mark.slow
def test_a_density_that_fails_far_from_the_draws_is_still_searched():
    def log_density(x):
        if abs(x).max() > 25:
            raise OverflowError
        return PAIR(x[None])[0] if x[0] > -15 else math.nan

    evidence = estimate(PAIR.chains([0, 0]), log_density, vectorized=False, max_evaluations=5000)
    assert codes(evidence) == ["missed-modes"]
    assert evidence.log_evidence == pytest.approx(0, abs=0.02)


def test_an_executor_gives_the_same_result():
    draws = PAIR.chains([0, 0])
    with ThreadPoolExecutor(2) as executor:
        there = estimate(draws, PAIR, executor=executor, cores=None, **BOX)
    here = estimate(draws, PAIR, **BOX)
    assert (there.log_evidence, there.n_evaluations) == (here.log_evidence, here.n_evaluations)


@pytest.mark.slow
def test_an_egg_box():
    box = egg_box()
    draws = np.random.default_rng(0).normal(4 * np.pi, 0.1, (2, 500, 2))
    evidence = estimate(draws, box.log_density, bounds=box.box)
    assert_precise(evidence, box.log_evidence)
    assert len(evidence.modes) == 18


@pytest.mark.slow
def test_a_missed_ring():
    pair, rng = shells(2), np.random.default_rng(0)
    angle, radius = rng.uniform(0, 2 * np.pi, 3000), rng.normal(2.005, 0.1, 3000)
    draws = np.column_stack([3.5 + radius * np.cos(angle), radius * np.sin(angle)])
    evidence = estimate(draws, pair.log_density, bounds=pair.box)
    assert_precise(evidence, pair.log_evidence)
    assert len(evidence.modes) == 2


@pytest.mark.slow
def test_two_frequencies_from_draws_at_neither():
    waves = two_sinusoids()
    draws = np.random.default_rng(0).normal([0.3, 0.2, 0.2, 0.9, 0.2, 0.2], 0.002, (1000, 6))
    assert_precise(estimate(draws, waves.log_density, bounds=waves.box), waves.log_evidence)


def von_mises(x):
    return stats.vonmises.logpdf(x[:, 0] * np.pi / 180, 30) + np.log(np.pi / 180)


@pytest.mark.parametrize("options", [{}, {"periodic": [0], "mode_search": "off"}])
def test_an_angle_is_integrated_on_its_circle(options):
    draws = np.abs(np.degrees(np.random.default_rng(0).vonmises(0, 30, (2000, 1))))
    evidence = estimate(draws, von_mises, bounds=[(0, 360)], **options)
    assert_precise(evidence)
    assert codes(evidence) == ["modes-not-searched"] * bool(options) + ["periodic-variable"]
    assert len(evidence.modes) == (not options)


@pytest.mark.slow
def test_a_ridge_that_winds_round_two_angles():
    def log_density(x):
        return stats.vonmises.logpdf(x.sum(axis=1), 50, 2) + stats.vonmises.logpdf(x[:, 0], 0.5)

    rng = np.random.default_rng(0)
    first = rng.uniform(0.1, 1.4, 2000)
    draws = np.column_stack([first, np.abs(rng.vonmises(2, 50, 2000) - first)])
    evidence = estimate(draws, log_density, bounds=[(0, 2 * np.pi)] * 2, periodic=[0, 1])
    assert_precise(evidence)
    assert len(evidence.modes) == 1


@pytest.mark.parametrize(
    ("periodic", "bounds"),
    [([2], BOX["bounds"]), (["x"], BOX["bounds"]), ([True], None), ([0], None)],
)
def test_bad_periodic_columns_are_refused(periodic, bounds):
    with pytest.raises(pmh.EvidenceError, match="periodic"):
        estimate(PAIR.chains([0]), PAIR, bounds=bounds, periodic=periodic)


def test_a_note_says_what_a_search_of_plain_arrays_could_have_seen():
    density = Normals([0.7, 0.3], [[-2] * 10, [5] * 10], [1, 0.2])
    evidence = estimate(density.chains([0, 0]), density, bounds=[(-10, 10)] * 10)
    assert "scattered starts" in message(evidence, "mode-search-limited")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_many_weak_peaks_count_though_none_is_listed(seed):
    def log_density(x):
        # Each of 1,000 teeth holds 0.005% of the mass.
        teeth = np.log(0.05 * 2 * np.pi) + stats.vonmises.logpdf(2000 * np.pi * x[:, 0], 10)
        peak = np.log(0.95) + stats.norm.logpdf(x[:, 0], 0.8, 0.03)
        return np.logaddexp(teeth, peak) + stats.norm.logpdf(x[:, 1])

    draws = np.random.default_rng(0).normal([0.8, 0], [0.03, 1], (4, 500, 2))
    evidence = estimate(draws, log_density, bounds=[(0, 1), (None, None)], random_seed=seed)
    assert_precise(evidence)
    assert evidence.modes["mass"].sum() == pytest.approx(1)


@pytest.mark.slow
def test_a_sinusoid_that_the_data_hardly_show():
    """Much of the mass has a small amplitude, and so any frequency and phase."""
    rng = np.random.default_rng(0)
    time = rng.uniform(-150, 150, 60)
    y = rng.normal(0.55 * np.cos(2 * np.pi * 0.37 * time))

    def log_density(x):
        waves = x[:, [1]] * np.cos(2 * np.pi * x[:, [0]] * time + x[:, [2]])
        return (waves * (y - waves / 2)).sum(axis=1) + stats.expon.logpdf(x[:, 1], scale=0.3)

    steps = np.array([4e-4, 0.02, 2 * np.pi / 24])
    frequency, size, phase = map(np.arange, steps / 2, [1, 2, 2 * np.pi], steps)
    waves = np.cos(2 * np.pi * frequency[:, None, None] * time + phase[:, None])
    cells = size * (waves @ y)[..., None] - size**2 * (waves**2).sum(axis=2)[..., None] / 2
    cells += stats.expon.logpdf(size, scale=0.3)
    rows = rng.choice(cells.size, 2000, p=softmax(cells).ravel())
    places = np.column_stack(np.unravel_index(rows, cells.shape))[:, [0, 2, 1]]
    draws, bounds = steps * (places + rng.random(places.shape)), [(0, 1), (0, None), (0, 2 * np.pi)]
    evidence = estimate(draws, log_density, bounds=bounds, periodic=[2])
    assert_right(evidence, logsumexp(cells) + np.log(steps.prod()), tolerance=0.02)
