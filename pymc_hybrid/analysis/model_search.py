"""Weigh more submodels than can be computed, from a random sample of them.

A quadratic in the terms' indicators is fitted to the log evidences that are known. MCMC on that
surrogate is cheap, and gives each term's odds. A sample of the models that it visits is then
computed, and corrects those odds by a ratio estimator. A poor surrogate so shows in the error.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from pymc_hybrid.analysis.model_space import ModelSpace
from pymc_hybrid.core.numerics import log_sum_exp
from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.sampling.weighted import N_REPLICATES, summarise

# Each round computes a new model for every chain, and refits the surrogate.
N_CHAINS, N_ROUNDS = 256, 4
# Sweeps over the terms: to settle after a change of target, and to give the odds to about 0.003.
N_SETTLING, N_KEPT = 15, 384
# The chains follow this power of the surrogate, so that they visit what it underrates.
POWER = 0.9
# Models within so many nats of the best on some side are those that the surrogate must get right.
REACH = 4.0
# The variance of the surrogate's misfit, over that of an interaction of two terms.
RIDGE = 0.1
# At the default target, the sample stops doubling once so many models have been computed. That is
# a few dozen ordinary calls' worth.
USUAL_MODELS = 2200
# The error may be this share of large log odds, which changes no reading of them, up to so many
# nats, beyond which it is itself a guess.
MAX_RELATIVE_ERROR, MAX_ERROR = 0.05, 0.5


class Weighing(NamedTuple):
    log_mass: Array  # Of each computed model, with that of all the others that it stands for.
    log_odds: Array  # Of each term.
    error: Array  # Of the log odds, from the choice of models alone.
    log_total: float  # The evidence, averaged over the prior of the models.
    total_error: float = 0.0

    @classmethod
    def of_all(cls, space: ModelSpace, is_in: Array, log_evidence: Array) -> "Weighing":
        log_mass = log_evidence + space.log_prior(is_in)
        log_odds = odds_of(space, is_in, log_mass)
        return cls(log_mass, log_odds, np.zeros(len(log_odds)), float(log_sum_exp(log_mass)))

    def shifted(self, space: ModelSpace, is_in: Array, change: Array) -> "Weighing":
        """After some models' log evidences have been improved on."""
        old, new = self.log_mass, self.log_mass + change
        gain = np.nan_to_num(odds_of(space, is_in, new) - odds_of(space, is_in, old))
        total = self.log_total + float(log_sum_exp(new) - log_sum_exp(old))
        return self._replace(log_mass=new, log_odds=self.log_odds + gain, log_total=total)


def is_rough(log_odds: Array, error: Array) -> Array:
    limit = np.fmin(Settings.max_mcse + MAX_RELATIVE_ERROR * np.abs(log_odds), MAX_ERROR)
    return ~(error <= limit)


def log_sides(space: ModelSpace, is_in: Array, log_mass: Array) -> Array:
    """The (2, term) log mass for each term, and against it."""
    return log_sum_exp(np.where(space.sides(is_in), log_mass[:, None], -np.inf), axis=1)


@np.errstate(invalid="ignore")
def odds_of(space: ModelSpace, is_in: Array, log_mass: Array) -> Array:
    """Each term's log odds."""
    return np.subtract(*log_sides(space, is_in, log_mass))


def shares_of_odds(space: ModelSpace, is_in: Array, log_mass: Array) -> Array:
    """Each (model, term) share of its side of the term's odds; negative if it counts against."""
    with np.errstate(invalid="ignore"):
        sides = softmax(np.where(space.sides(is_in), log_mass[:, None], -np.inf), axis=1)
    return np.subtract(*np.nan_to_num(sides))


class Surrogate:
    """The log evidence as a quadratic, by ridge regression on the known models."""

    def __init__(self, space: ModelSpace, is_in: Array, log_evidence: Array) -> None:
        self._space, self._is_in, self._log_evidence = space, is_in, log_evidence
        log_mass = (log_evidence + space.log_prior(is_in))[:, None]
        on_side = np.where(space.sides(is_in), log_mass, -np.inf)
        gap = (on_side.max(axis=1, keepdims=True) - on_side).min(axis=(0, 2))
        weights = 1 / (1 + (np.where(np.isfinite(gap), gap, REACH) / REACH) ** 2) ** 2
        # About the usual model, so that the linear part is each term's usual effect.
        self._centre, self._level = (np.average(x, 0, weights) for x in (is_in, log_evidence))
        x = is_in - self._centre
        # The dual form, whose cost does not grow with the number of pairs.
        pairs = ((x @ x.T) ** 2 - x**2 @ x.T**2) / 2
        vague = 1e4 * (1 + x @ x.T)
        dual = np.linalg.solve(vague + pairs + np.diag(RIDGE / weights), log_evidence - self._level)
        self._level, self._linear = self._level + 1e4 * dual.sum(), 1e4 * dual @ x
        self.pairs = np.triu(x.T * dual @ x, 1)

    def __call__(self, is_in: Array) -> Array:
        x = is_in - self._centre
        return self._level + ((x @ self.pairs + self._linear) * x).sum(axis=1)

    def log_mass(self, is_in: Array) -> Array:
        """With the prior, and with the known models' own evidence."""
        rows = find_rows(self._is_in, is_in)
        guess = np.where(rows < 0, self(is_in), self._log_evidence[rows])
        return guess + self._space.log_prior(is_in)


def find_rows(known: Array, is_in: Array) -> Array:
    """Where each model is among the known ones, or −1."""
    keys = ([row.tobytes() for row in np.packbits(each, axis=1)] for each in (known, is_in))
    return pd.Index(next(keys), dtype=object).get_indexer(pd.Index(next(keys), dtype=object))


class Chains:
    """Metropolis chains on the models.

    An umbrella (Torrie and Valleau, 1977) lifts the rare side of each term's odds, so that a Bayes
    factor of a million can be measured too.
    """

    def __init__(self, space: ModelSpace, rng: np.random.Generator) -> None:
        self._space, self._rng = space, rng

    def start(self, surrogate: Surrogate, known: Array) -> None:
        self._surrogate, is_in = surrogate, known
        self._log_sides = log_sides(self._space, is_in, log_weight := self._tempered(is_in))
        for _ in range(3):  # The umbrella needs the sides' masses, which the chains improve on.
            log_weight = log_weight - self._tempered(is_in) + self.log_density(is_in)
            self.is_in = self._rng.choice(is_in, N_CHAINS, p=softmax(log_weight))
            is_in = np.vstack(self.run(N_SETTLING)[N_SETTLING // 3 :])
            log_weight = self._tempered(is_in) - self.log_density(is_in)
            change = log_sides(self._space, is_in, log_weight) - self._log_sides
            # A side that no chain reached is lighter than it seemed.
            self._log_sides += np.where(np.isfinite(change), change - np.median(change), -2)

    def log_density(self, is_in: Array) -> Array:
        # A model is lifted as far as the rarest side that it is on. The usual models are lifted
        # alike, to weigh as much as the rare sides of half the terms.
        lifts = self._space.sides(is_in) * (self._log_sides.max() - self._log_sides)[:, None]
        least = np.log(is_in.shape[1] / 2)
        return self._tempered(is_in) + np.maximum(*lifts).max(axis=1, initial=least)

    def run(self, n_sweeps: int) -> list[Array]:
        """Return the models after each sweep. A term flips with some that can stand in for it."""
        strength = np.abs(self._surrogate.pairs + self._surrogate.pairs.T)
        chances = strength / (strength + np.maximum(strength.sum(axis=1, keepdims=True) / 4, 2))
        level, states = self.log_density(self.is_in), []
        for _ in range(n_sweeps):
            for term, own in enumerate(chances):
                boldness = 2 * self._rng.random((N_CHAINS, 1)) ** 2
                offer = self.is_in ^ (self._rng.random(self.is_in.shape) < boldness * own)
                offer[:, term] ^= True
                found = self.log_density(offer)
                is_taken = found - level > -self._rng.exponential(size=N_CHAINS)
                self.is_in[is_taken], level[is_taken] = offer[is_taken], found[is_taken]
            states.append(self.is_in.copy())
        return states

    def _tempered(self, is_in: Array) -> Array:
        return POWER * self._surrogate(is_in) + self._space.log_prior(is_in)


@np.errstate(all="ignore")
def search(
    space: ModelSpace,
    compute: Callable[[Array], tuple[Array, Array]],
    target_mcse: float,
    is_late: Callable[[], bool],
    rng: np.random.Generator,
) -> Weighing:
    """``compute`` takes more models, and returns all so far with their log evidences."""
    chains, (known, values) = Chains(space, rng), compute(space.largest_models())
    for is_last in np.arange(N_ROUNDS + 1) == N_ROUNDS:
        chains.start(surrogate := Surrogate(space, known, values), known)
        if is_last or is_late():
            break
        new = np.vstack(chains.run(N_SETTLING))
        new = rng.permutation(new[find_rows(known, new) < 0])
        known, values = compute(new[:N_CHAINS])
    visited = np.vstack(chains.run(2 * N_SETTLING + N_KEPT)[-N_KEPT:])
    log_density = chains.log_density(visited)
    guess = surrogate.log_mass(visited) - log_density
    log_odds = odds_of(space, visited, guess)
    shares = shares_of_odds(space, visited, guess).reshape(2, N_KEPT // 2, N_CHAINS, -1).sum(axis=1)
    # The chains' scatter, and what they drifted from the first half of the run to the second.
    variance = (shares.sum(axis=0) ** 2).sum(axis=0) + np.subtract(*shares).sum(axis=0) ** 2

    most = USUAL_MODELS * np.clip(Settings.target_mcse / (target_mcse + 1e-9), 0.5, 3) ** 2
    order, n_models = rng.permutation(len(visited)), 2 * N_CHAINS
    while True:
        sample, guessed = visited[chosen := order[:n_models]], guess[chosen]
        known, values = compute(sample)
        rows = find_rows(known, sample)
        exact = values[rows] + space.log_prior(sample) - log_density[chosen]
        change = odds_of(space, sample, exact) - odds_of(space, sample, guessed)
        misfit = np.subtract(*(shares_of_odds(space, sample, x) for x in (exact, guessed))) ** 2
        # As in any weighted sample, one more like the most influential model may be yet to come.
        error = np.sqrt(variance + misfit.sum(axis=0) + misfit.max(axis=0))
        found = log_odds + np.nan_to_num(change)
        error[~np.isfinite(change)] = np.inf
        # Aim at the target in each probability, and at ten times it in the odds of a certain term.
        is_met = (np.maximum(expit(found) * expit(-found), 0.1) * error <= target_mcse).all()
        is_spent = len(known) >= most * (1 + is_rough(found, error).any())
        if is_met or is_spent or 2 * n_models > len(visited) or is_late():
            break
        n_models *= 2

    log_mass = np.log(np.bincount(rows, softmax(exact), len(known)))
    total, total_error = _log_total(surrogate, softmax(guess) @ visited, rng)
    total += float(log_sum_exp(exact) - log_sum_exp(guessed))
    total_error = float(np.hypot(total_error, np.linalg.norm(softmax(exact) - softmax(guessed))))
    return Weighing(_raked(space, known, log_mass, found), found, error, total, total_error)


def _log_total(
    surrogate: Surrogate, chances: Array, rng: np.random.Generator
) -> tuple[float, float]:
    """The surrogate's mass and its error, by importance sampling of independent terms."""
    chances = chances.clip(0.01, 0.99)
    is_in = rng.random((N_KEPT * N_CHAINS, len(chances))) < chances
    log_weight = surrogate.log_mass(is_in) - np.log(np.where(is_in, chances, 1 - chances)).sum(1)
    return summarise(log_weight.reshape(N_REPLICATES, -1))[:2]


def _raked(space: ModelSpace, is_in: Array, log_mass: Array, log_odds: Array) -> Array:
    """Scale the sample's weights until they show these odds (Deming and Stephan, 1940)."""
    sides = space.sides(is_in)
    for term in np.tile(np.arange(len(log_odds)), 20):
        own = np.subtract(*log_sum_exp(np.where(sides[..., term], log_mass, -np.inf), axis=1))
        if np.isfinite(gap := log_odds[term] - own):
            log_mass = log_mass + gap / 2 * (1 * sides[0, :, term] - sides[1, :, term])
    return log_mass
