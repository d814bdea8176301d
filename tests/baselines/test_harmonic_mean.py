from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from pymc_hybrid import EvidenceError
from pymc_hybrid.baselines.harmonic_mean import harmonic_mean
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.problem import Correction
from tests.baselines.running import run, unevaluable
from tests.findings import warning_codes

# One observation 1 ~ N(x, 3²) with x ~ N(0, 1): so weak a likelihood that the variance is finite.
PROBLEM = replace(
    unevaluable(10, 1),
    draws=np.random.default_rng(0).normal(0.1, np.sqrt(0.9), (2, 5000, 1)),
    log_likelihood=lambda x: stats.norm.logpdf(1, x[:, 0], 3) - 1e6,
)
LOG_EVIDENCE = stats.norm.logpdf(1, 0, np.sqrt(10)) - 1e6


def test_it_converges_where_its_variance_is_finite_but_is_never_reliable():
    estimate = run(harmonic_mean, PROBLEM)
    assert estimate.log_evidence == pytest.approx(LOG_EVIDENCE, abs=0.01)
    assert warning_codes(estimate) == ["approximation"]


def test_a_correction_of_the_prior_is_not_counted_twice():
    estimate = run(
        harmonic_mean,
        replace(PROBLEM, corrections=(Correction(2.0, Finding.note("test", "Ordered.")),)),
    )
    assert estimate.log_evidence + 2.0 == pytest.approx(LOG_EVIDENCE, abs=0.01)


@pytest.mark.parametrize(
    ("log_likelihood", "message"), [(None, "PyMC model"), (lambda x: np.log(x[:, 0]), "not finite")]
)
def test_it_needs_a_finite_likelihood(log_likelihood, message):
    with pytest.raises(EvidenceError, match=message):
        run(harmonic_mean, replace(PROBLEM, log_likelihood=log_likelihood))
