"""Results pickled by the first release name its modules and classes. These stand in for them.

Later pickles hold the stored format, and need none of this.
"""

import sys
from dataclasses import replace
from types import ModuleType, SimpleNamespace
from typing import Any

from pymc_hybrid.analysis.comparison import BayesFactor
from pymc_hybrid.core.errors import EvidenceError, EvidenceWarning
from pymc_hybrid.core.estimate import Estimate, Overlap, Run
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.partition import Leaf, Partition
from pymc_hybrid.core.problem import Provenance
from pymc_hybrid.result.evidence import Evidence
from pymc_hybrid.result.record import Draws, Record
from pymc_hybrid.result.storage import UNCODED


def _record(runs: Any, notes: tuple[str, ...], sample: Draws, provenance: Provenance) -> Record:
    def upgrade(old: SimpleNamespace) -> Estimate:
        findings = (*_uncoded(old.warnings, True), *_uncoded(old.notes, False))
        return Estimate(old.log_evidence, old.mcse, findings, old.partition, old.overlap)

    runs = tuple(replace(run, estimate=upgrade(run.estimate)) for run in runs)
    return Record(runs, _uncoded(notes, False), sample, provenance)


def _uncoded(messages: tuple[str, ...], is_warning: bool) -> tuple[Finding, ...]:
    return tuple(Finding(UNCODED, message, is_warning) for message in messages)


_ALIASES: dict[str, dict[str, Any]] = {
    "errors": {"EvidenceError": EvidenceError, "EvidenceWarning": EvidenceWarning},
    "estimators": {},
    "estimators.base": {"Estimate": SimpleNamespace, "Overlap": Overlap, "Run": Run},
    "partition": {},
    "partition.leaves": {"Leaf": Leaf, "Partition": Partition},
    "problem": {"Provenance": Provenance},
    "reports": {},
    "reports.comparison": {"BayesFactor": BayesFactor},
    "reports.evidence": {"Evidence": Evidence},
    "reports.record": {"Record": _record, "Sample": Draws},
}


def register_aliases() -> None:
    for name, members in _ALIASES.items():
        module = ModuleType(f"pymc_hybrid.{name}")
        vars(module).update(members, __path__=[])
        sys.modules[module.__name__] = module
