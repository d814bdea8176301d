import numpy as np
import pytest

from benchmarks.cases import FEW_DRAWS
from benchmarks.peers import available_peers


@pytest.mark.may_skip
@pytest.mark.parametrize("name", ["r_normal", "r_warp", "morphz_independent"])
def test_a_peer_finds_an_easy_evidence(name):
    if name not in available_peers():
        pytest.skip(f"{name} is not installed")
    case, rng = FEW_DRAWS["normal_inverse_gamma"](), np.random.default_rng(0)
    draws = case.sample(rng, 600).reshape(2, 300, 2)
    log_evidence, _ = available_peers()[name](draws, case.log_density, rng)
    assert log_evidence == pytest.approx(case.log_evidence, abs=0.05)
