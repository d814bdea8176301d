"""What it takes for a result to be right."""


def assert_right(result, truth, tolerance=0.01):
    """It is not flagged, is within ``tolerance`` of the truth, and its error bar says as much."""
    error = abs(result.log_evidence - truth)
    assert result.reliable, getattr(result, "warnings", "")
    assert error <= tolerance, (result.log_evidence, truth, result.mcse)
    assert result.mcse < 2 * tolerance, result.mcse
    # The margin is for true values that come from quadrature.
    assert error <= 4 * result.mcse + 0.001, (result.log_evidence, truth, result.mcse)
