import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pymc_hybrid.model.priors.context import IncomputableError
from pymc_hybrid.model.priors.quadrature import add_up, integrate
from pymc_hybrid.model.priors.simulation import mass_of

FAMILIES = [stats.norm, stats.cauchy, stats.uniform, stats.expon, stats.laplace, stats.arcsine]


@given(st.sampled_from(FAMILIES), st.floats(-1000, 1000), st.floats(-4, 4))
def test_a_density_is_integrated_at_any_place_and_scale(family, place, log_scale):
    scale = 10**log_scale * np.array([1, 3])
    density = family(place * scale, scale)
    anchors = density.ppf([[0.3], [0.6]])
    mass, error = integrate(lambda x: density.logpdf(x) + np.log([1, 5]), anchors)
    assert (np.abs(mass - [1, 5]) < 4 * error + 1e-6).all()
    assert (error < 1e-3 * mass).all()
    assert integrate(density.logpdf, anchors, anchors)[0] == pytest.approx(0.3, rel=1e-4)


def test_mass_that_is_out_of_reach_shows_in_the_error():
    origin = np.zeros((1, 1))
    for mass, error in (integrate(np.zeros_like, origin), add_up(stats.geom(1e-3).logpmf, origin)):
        assert error > mass
    assert add_up(stats.poisson(7).logpmf, origin)[0] == pytest.approx(1)


@pytest.mark.slow
def test_importance_sampling_covers_heavy_tails_and_knows_when_it_has_failed():
    rng = np.random.default_rng(0)
    draws = rng.standard_cauchy((2000, 2))
    mass = mass_of(lambda x: stats.cauchy.logpdf(x).sum(axis=1) + 2, draws, rng)
    assert mass.log_value == pytest.approx(2, abs=4 * mass.mcse)
    assert mass.mcse < 0.002
    with pytest.raises(IncomputableError):
        mass_of(lambda x: -((x - 300) ** 2).sum(axis=1), draws, rng)
