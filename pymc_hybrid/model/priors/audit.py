"""One pass over a model's variables: refuse, correct, flag or note each."""

from collections.abc import Iterable

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.model.priors.constants import audit_constants
from pymc_hybrid.model.priors.laws import Author, Law, is_a, read_law, uses_minibatch
from pymc_hybrid.model.priors.mass import NEGLIGIBLE
from pymc_hybrid.model.priors.outsiders import integrates_to_one
from pymc_hybrid.model.priors.potentials import formula_of
from pymc_hybrid.model.priors.probe import Conditional, evaluate, python_only
from pymc_hybrid.model.priors.report import Report
from pymc_hybrid.model.priors.support import audit_support


def audit_priors(model: pm.Model, *, allow_improper: bool, rng: np.random.Generator) -> Report:
    """Find what it takes for each prior to integrate to one on the support that was sampled.

    Raises EvidenceError where the model has no evidence, or not one that its draws can give.
    """
    named, free = set(model.basic_RVs), set(model.free_RVs)
    _refuse_minibatches(model, named)
    report = Report()
    with python_only():
        laws = {rv: read_law(rv, named) for rv in model.basic_RVs}
        for rv, law in laws.items():
            if law.is_a("PartialObservedRV") and rv not in free:
                continue  # Its free half stands for both.
            _refuse_unusable(rv.name, law, is_free=rv in free)
            if flat := next((part for part in law.walk() if part.is_flat), None):
                where = "" if flat is law else f" inside {law.family}"
                report.improper[rv.name] = flat.family + where
            audit_constants(model, rv.name, law, report, rng)
            if rv in free and not law.is_discrete:
                audit_support(model, rv, law, report, rng)
        _report_improper(report, allow_improper)
        _audit_outside_families(model, laws, report, rng)
        _audit_users_terms(model, laws, report)
    _flag_bartlett(model, report)
    return report


def _refuse_minibatches(model: pm.Model, named: set[Variable]) -> None:
    terms = {potential.name: [potential] for potential in model.potentials}
    terms |= {rv.name: [*rv.owner.inputs, model.rvs_to_values[rv]] for rv in model.basic_RVs}
    # One walk clears an ordinary model; naming the culprit takes one for each term.
    if uses_minibatch((graph for graphs in terms.values() for graph in graphs), named):
        name = next(name for name, graphs in terms.items() if uses_minibatch(graphs, named))
        raise EvidenceError(
            f"'{name}' uses pm.Minibatch, so the log density changes from call to call. Pass the "
            "same model built on the full data."
        )


def _refuse_unusable(name: str, law: Law, *, is_free: bool) -> None:
    parts = list(law.walk())
    if any(part.is_a("MinibatchRandomVariable") for part in parts):
        raise EvidenceError(
            f"'{name}' has a `total_size`, which raises its density to a power, so the result "
            "would be the evidence of no data set. Build the model on the full data, without it."
        )
    if any(part.is_a("SimulatorRV") for part in parts):
        raise EvidenceError(
            f"'{name}' is a pm.Simulator, which has a random stand-in for a likelihood, so there "
            "is no density to integrate. Write the likelihood out, or compare models by simulation."
        )
    if is_free and not law.is_discrete and any(part.has_atoms for part in parts):
        raise EvidenceError(
            f"The {law.family} prior of '{name}' puts mass on single values, which an integral of "
            "its density misses. Sample a continuous variable and clip it in a pm.Deterministic, "
            "or switch the special value on with a pm.Bernoulli indicator."
        )


def _report_improper(report: Report, allow_improper: bool) -> None:
    if not report.improper:
        return
    listed = ", ".join(f"'{name}' ({cause})" for name, cause in report.improper.items())
    if not allow_improper:
        raise EvidenceError(
            f"The prior is improper for {listed}. It has no total mass to divide by, so the "
            "evidence is defined only up to an arbitrary factor. Use proper priors, or pass "
            "allow_improper=True to compare models that share these."
        )
    report.note(
        "improper-prior",
        f"The prior is improper for {listed}, so this number means nothing alone: only ratios "
        "between models that share that prior do.",
    )


def _audit_outside_families(
    model: pm.Model, laws: dict[Variable, Law], report: Report, rng: np.random.Generator
) -> None:
    for rv, law in laws.items():
        outsider = next((part for part in law.walk() if part.author is Author.OTHER), None)
        if outsider is None:
            continue
        subject = f"The {outsider.family} distribution of '{rv.name}' is not one of PyMC's"
        if rv in model.observed_RVs:
            report.note(
                "third-party-likelihood",
                f"{subject}, so its constant is taken as its author wrote it.",
            )
        elif _is_normalised(model, law, rng):
            report.note(
                "third-party-prior", f"{subject}; quadrature confirmed that it integrates to one."
            )
        else:
            report.warn(
                "unverified-prior",
                f"{subject}, and it could not be shown to integrate to one. If you know that it "
                "does, pass its density as pm.CustomDist(logp=...).",
            )


def _is_normalised(model: pm.Model, law: Law, rng: np.random.Generator) -> bool:
    if law.is_discrete or law.ndim_supp:
        return False
    try:
        return integrates_to_one(Conditional(model, law, [], rng))
    except Exception:  # Another package's code can raise anything.
        return False


def _audit_users_terms(model: pm.Model, laws: dict[Variable, Law], report: Report) -> None:
    custom = [rv for rv, law in laws.items() if any(p.author is Author.USER for p in law.walk())]
    if custom:
        report.note(
            "custom-density",
            f"The density of {_quote(custom)} is a CustomDist's `logp`, so its constant is yours: "
            "whatever it leaves out, on the values that were sampled, the log evidence lacks too.",
        )
    if model.potentials:
        report.note(
            "potential",
            f"The Potential {_quote(model.potentials)} counts as part of the likelihood, so its "
            "constant is yours: if it is a prior term or a constraint, it is not renormalised.",
        )
    for potential in model.potentials:
        report.unknown_constants[f"Potential '{potential.name}'"] = formula_of(model, potential)
    for potential in model.potentials if report.corrections else ():
        if set(ancestors([potential])).isdisjoint(laws):
            value = float(evaluate(potential.sum())[0])
            amounts = [correction.log_value for correction in report.corrections]
            if any(abs(value - amount) < NEGLIGIBLE for amount in (*amounts, sum(amounts))):
                report.warn(
                    "constant-counted-twice",
                    f"The Potential '{potential.name}' adds the same constant as a correction made "
                    "here, so it is probably counted twice. Remove the Potential.",
                )


def _flag_bartlett(model: pm.Model, report: Report) -> None:
    """PyMC 5's WishartBartlett leaves a Deterministic, and two variables named after it."""
    for matrix in model.deterministics:
        pieces = [model.named_vars.get(f"{matrix.name}_{suffix}") for suffix in "cz"]
        # It fills a single-precision matrix, which tells it from a hand-written decomposition.
        if all(piece in model.free_RVs for piece in pieces) and any(
            node.owner and is_a(node.owner.op, "AdvancedIncSubtensor") and node.dtype == "float32"
            for node in ancestors([matrix], blockers=pieces)
        ):
            report.warn(
                "wishart-bartlett",
                f"PyMC 5's WishartBartlett gives '{matrix.name}' another distribution than the "
                "Wishart that was asked for, and this is the evidence under that one. Use "
                "pm.LKJCholeskyCov, or pm.Wishart on PyMC 6.",
            )


def _quote(variables: Iterable[Variable]) -> str:
    return ", ".join(f"'{variable.name}'" for variable in variables)
