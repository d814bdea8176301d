"""What a result tells its user, beside the number."""

from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Finding:
    """A warning or a note on a result.

    Attributes
    ----------
    code : str
        The kind of finding, such as ``"poor-overlap"``. Codes stay the same from release to
        release, and the manual explains each.
    message : str
        The cause in this model's own terms and, for a warning, a remedy. Its wording may change.
    is_warning : bool
        Whether it is a reason not to trust the result.
    """

    code: str
    message: str
    is_warning: bool

    @classmethod
    def warning(cls, code: str, message: str) -> "Finding":
        return cls(code, message, is_warning=True)

    @classmethod
    def note(cls, code: str, message: str) -> "Finding":
        return cls(code, message, is_warning=False)


def messages(findings: Iterable[Finding], *, is_warning: bool) -> tuple[str, ...]:
    """Return the messages of the warnings, or of the notes."""
    return tuple(finding.message for finding in findings if finding.is_warning == is_warning)
