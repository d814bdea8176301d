"""The one counter of evaluations, and of the time that is left for them."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

from pymc_hybrid.core.errors import EvidenceError

# Half may go on the draws; the rest must leave a few points for each replicate of the error. Even a
# call that is out of time may spend so many.
MIN_EVALUATIONS = 100


class OutOfEvaluations(EvidenceError):
    """A charge would pass a budget's limit. Nothing was charged."""


class Budget:
    """The evaluations that some work may spend. What has been spent only ever rises.

    A ``deadline``, by ``time.monotonic``, lowers what remains to what there is time for.
    """

    def __init__(
        self, limit: float = math.inf, whole: "Budget | None" = None, deadline: float = math.inf
    ) -> None:
        self._limit, self._whole, self._deadline, self._spent = limit, whole, deadline, 0
        self._is_optional = False
        # The evaluations that were timed and their seconds, which all shares add to.
        self._timed: list[float] = whole._timed if whole else [0.0, 0.0]

    @property
    def spent(self) -> int:
        return self._spent

    @property
    def remaining(self) -> float:
        n_timed, seconds = self._timed
        rate = n_timed / seconds if n_timed and seconds else math.inf
        in_time = 0 if self.is_late else rate * (self._deadline - time.monotonic())
        return min(self._unspent, max(in_time, MIN_EVALUATIONS))

    @property
    def has_deadline(self) -> bool:
        return self._deadline < math.inf

    @property
    def is_short_of_time(self) -> bool:
        """Whether time, and not the count, limits what remains."""
        return self.is_late or self.remaining < self._unspent

    @property
    def is_late(self) -> bool:
        return time.monotonic() >= self._deadline

    def share(
        self, fraction: float = 1.0, at_most: float = math.inf, *, is_optional: bool = False
    ) -> "Budget":
        """Set aside a part of what remains. What is charged to the part is charged here too.

        Work that ``is_optional`` is refused once its part of the time has passed.
        """
        now = time.monotonic()
        deadline = now + fraction * (self._deadline - now) if self.has_deadline else math.inf
        part = Budget(min(fraction * self._unspent, at_most), self, deadline)
        part._is_optional = is_optional
        return part

    def charge(self, n_evaluations: int) -> None:
        """Pay for evaluations that are about to be made, or refuse them."""
        if n_evaluations > self._unspent or (self._is_optional and self.is_late):
            what, limit = ("time", "seconds") if self.is_late else ("evaluations",) * 2
            raise OutOfEvaluations(
                f"The {what} ran out before there was an estimate. Raise max_{limit}."
            )
        if self._whole is not None:
            self._whole.charge(n_evaluations)
        self._spent += n_evaluations

    @contextmanager
    def spending(self, n_evaluations: int) -> Iterator[None]:
        """Charge for the evaluations that are made inside, and learn how long they take."""
        self.charge(n_evaluations)
        start = time.monotonic()
        yield
        self._timed[0] += n_evaluations
        self._timed[1] += time.monotonic() - start

    @property
    def _unspent(self) -> float:
        own = self._limit - self._spent
        return own if self._whole is None else min(own, self._whole._unspent)
