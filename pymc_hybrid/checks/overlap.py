"""Whether a bridge estimate and its standard error can be believed. Every bridge is judged here."""

from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.sampling.bridge import BridgeEstimate

# The two sides may differ by this many nats without harm, even if beyond chance.
HARMLESS_DISAGREEMENT = 0.01


def sides_disagree(bridge: BridgeEstimate) -> bool:
    return bridge.disagreement > HARMLESS_DISAGREEMENT


def judge_bridge(bridge: BridgeEstimate, settings: Settings, remedy: str) -> tuple[Finding, ...]:
    """Return the gravest fault of the bridge, if it has any; each implies the milder ones."""
    if bridge.n_shared < settings.min_shared_points:
        message = (
            "The proposal and the posterior barely overlap, so the estimate may be off by far "
            f"more than its standard error. {remedy}"
        )
        return (Finding.warning("poor-overlap", message),)
    if sides_disagree(bridge):
        message = (
            "The draws and the proposal's own points disagree about the posterior's shape, so the "
            f"draws are approximate or miss part of it. {remedy}"
        )
        return (Finding.warning("sides-disagree", message),)
    return judge_error(bridge.mcse, settings, remedy)


def judge_error(mcse: float, settings: Settings, remedy: str) -> tuple[Finding, ...]:
    if mcse <= settings.max_mcse:
        return ()
    message = f"The standard error is {mcse:.2f} nats, too large to rely on. {remedy}"
    return (Finding.warning("large-error", message),)
