import numpy as np
import pytest
from scipy import integrate, stats

from benchmarks.cases import FEW_DRAWS, MANY_DRAWS, covariance, regression, shapes
from benchmarks.cases.orthant import PositiveNormal

BUILDERS = FEW_DRAWS | MANY_DRAWS


@pytest.fixture(scope="module", params=BUILDERS)
def case(request):
    case = BUILDERS[request.param](3)
    assert case.name == request.param
    return case


@pytest.mark.parametrize("constrained", [False, True])
def test_gradient_is_the_slope_of_the_density(case, constrained):
    case = case.constrained() if constrained else case
    rng = np.random.default_rng(0)
    points = case.sample(rng, 5)
    step = 1e-6 * rng.normal(size=points.shape) * np.minimum(np.abs(points), 1)
    change = (case.log_density(points + step) - case.log_density(points - step)) / 2
    np.testing.assert_allclose((case.gradient(points) * step).sum(axis=1), change, atol=1e-10)


def test_draws_satisfy_steins_identities_unless_they_are_mean_field(case):
    points = case.sample(np.random.default_rng(0), 20_000)
    gradient = case.gradient(points)
    offset = points - points.mean(axis=0)
    terms = np.hstack([gradient, offset * gradient + 1, np.roll(offset, 1, axis=1) * gradient])
    worst = np.abs(terms.mean(axis=0) / stats.sem(terms)).max()
    assert (worst > 4.5) == (case.name == "mean_field")


@pytest.mark.parametrize(
    "build",
    [
        regression.normal_inverse_gamma,
        lambda: regression.conjugate(dimension=2),
        lambda: regression.truncated(dimension=2),
        lambda: shapes.skewed_rates(dimension=2),
        lambda: shapes.bananas(dimension=2),
        lambda: shapes.two_modes(dimension=2),
        lambda: shapes.heavy_tails(dimension=2),
        lambda: shapes.funnel(dimension=2),
        lambda: covariance.hyper_inverse_wishart(later_neighbours=((), ())),
    ],
)
def test_evidence_matches_quadrature_in_two_dimensions(build):
    case = build()
    draws = case.sample(np.random.default_rng(0), 1000)
    # A sinh grid reaches far into the tails, and resolves the funnel's neck at 0.
    centre = np.median(draws, axis=0) * [1, case.name != "funnel"]
    reach = np.sinh(np.linspace(-9, 9, 1200))[:, None] * [1e-2, 1e-2]
    first, second = (centre + reach * draws.std(axis=0)).T
    grid = np.stack(np.meshgrid(first, second, indexing="ij"), axis=-1).reshape(-1, 2)
    height = np.exp(case.log_density(grid) - case.log_evidence).reshape(len(first), -1)
    assert integrate.simpson(integrate.simpson(height, x=second), x=first) == pytest.approx(1, 1e-4)


def test_inverse_wishart_density_is_scipys_posterior_times_the_evidence():
    case = covariance.inverse_wishart(1)
    data = np.random.default_rng(1).multivariate_normal(
        np.zeros(4), covariance.PAPER_COVARIANCE, 100, method="cholesky"
    )
    points = case.sample(np.random.default_rng(0), 3)
    factors = covariance.Triangle(np.tri(4)).unpack(points)
    for row, factor in enumerate(factors):
        matrix = factor @ factor.T
        log_jacobian = 4 * np.log(2) + np.log(np.diag(factor)) @ [5, 4, 3, 2]
        posterior = stats.invwishart(105, np.eye(4) + data.T @ data).logpdf(matrix) + log_jacobian
        assert case.log_density(points)[row] - posterior == pytest.approx(case.log_evidence)
        likelihood = stats.multivariate_normal(cov=matrix).logpdf(data).sum()
        assert case.log_likelihood(points)[row] == pytest.approx(likelihood)


def test_hyper_inverse_wishart_on_a_complete_graph_is_inverse_wishart():
    case = covariance.hyper_inverse_wishart(later_neighbours=((1, 2), (2,), ()))
    points = case.sample(np.random.default_rng(0), 3)
    factors = covariance.Triangle(np.tri(3)).unpack(points)
    log_priors = case.log_density(points) - case.log_likelihood(points)
    for factor, log_prior in zip(factors, log_priors, strict=True):
        log_jacobian = 3 * np.log(2) + np.log(np.diag(factor)) @ [4, 3, 2]
        expected = stats.wishart(3 + 3 - 1, np.eye(3)).logpdf(factor @ factor.T) + log_jacobian
        assert log_prior == pytest.approx(expected)


@pytest.mark.parametrize(
    "build", [covariance.hyper_inverse_wishart, lambda: regression.correlated(dimension=8)]
)
def test_evidence_matches_importance_sampling(build):
    case, rng = build(), np.random.default_rng(0)
    draws = case.constrained().sample(rng, 20_000)
    proposal = stats.multivariate_t(draws.mean(axis=0), np.cov(draws.T), df=50, seed=rng)
    points = proposal.rvs(100_000)
    points = points[(points > case.constrained().bounds[:, 0]).all(axis=1)]
    log_weights = case.constrained().log_density(points) - proposal.logpdf(points)
    assert np.exp(log_weights - case.log_evidence).sum() == pytest.approx(100_000, rel=0.01)


@pytest.mark.parametrize("dimension", [2, 8, 20])
def test_orthant_probability_matches_one_dimensional_quadrature(dimension):
    # With one common factor, the coordinates are independent given that factor.
    rng = np.random.default_rng(dimension)
    mean, loading = rng.normal(1, 1, dimension), rng.uniform(-0.5, 0.5, dimension)
    exact, _ = integrate.quad(
        lambda z: stats.norm.pdf(z) * stats.norm.cdf(mean + loading * z).prod(), -9, 9, epsabs=0
    )
    orthant = PositiveNormal(mean, np.eye(dimension) + np.outer(loading, loading))
    assert orthant.log_probability() == pytest.approx(np.log(exact), abs=1e-4)


@pytest.mark.parametrize("build", [shapes.funnel, shapes.skewed_rates])
def test_cases_scale_to_ten_thousand_dimensions(build):
    case = build(dimension=10_000)
    points = case.sample(np.random.default_rng(0), 200)
    slopes = case.gradient(points)[:, 0]
    assert abs(slopes.mean()) < 4 * stats.sem(slopes)
    assert np.isfinite(case.log_density(points) - case.log_evidence).all()
