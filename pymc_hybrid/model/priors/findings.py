"""What the audit of a model's priors returns."""

from dataclasses import dataclass, field

from pymc_hybrid.core.problem import Correction


@dataclass(frozen=True)
class PriorAudit:
    """What stands between a model's log density and that of its normalised priors."""

    corrections: tuple[Correction, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    improper: tuple[str, ...] = ()  # Names of variables.


@dataclass
class Findings:
    """An audit in progress."""

    corrections: list[Correction] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    improper: dict[str, str] = field(default_factory=dict)  # Name -> what makes it improper.

    def correct(self, log_value: float, cause: str, mcse: float = 0.0) -> None:
        """Record an amount to add to the log evidence. ``cause`` is a clause with no full stop."""
        error = f" ± {mcse:.2g}" if mcse else ""
        reason = f"{cause}, so the log evidence was corrected by {log_value:+.4f}{error}."
        self.corrections.append(Correction(float(log_value), reason, float(mcse)))

    def freeze(self) -> PriorAudit:
        return PriorAudit(
            tuple(self.corrections), tuple(self.notes), tuple(self.warnings), tuple(self.improper)
        )
