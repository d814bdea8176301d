"""Whether a comparison method agrees with the default one, which alone looks beyond the draws."""

import math
from collections.abc import Sequence
from dataclasses import replace

from pymc_hybrid.core.estimate import Run
from pymc_hybrid.core.finding import Finding

# A gap must be beyond chance, and large enough to change a Bayes factor by 2%.
MAX_SCORE, MAX_GAP = 4.0, 0.02


def flag_contradicted(runs: Sequence[Run]) -> list[Run]:
    """Warn of each otherwise reliable method that is far from a reliable ``hybrid``."""
    best = next((run.estimate for run in runs if run.method == "hybrid"), None)
    if best is None or best.warnings:
        return list(runs)

    def judged(run: Run) -> Run:
        own, gap = run.estimate, run.estimate.log_evidence - best.log_evidence
        limit = max(MAX_SCORE * math.hypot(own.mcse, best.mcse), MAX_GAP)
        if own.warnings or not abs(gap) > limit:
            return run
        warning = Finding.warning(
            "contradicted",
            f"It is {gap:+.2f} from `hybrid`, far beyond its error. It takes the draws at their "
            "word, and they may lack part of the posterior. Use method='hybrid'.",
        )
        return replace(run, estimate=replace(own, findings=(*own.findings, warning)))

    return [judged(run) for run in runs]
