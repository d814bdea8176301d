"""The package's one error and one warning."""


class EvidenceError(ValueError):
    """The input cannot give an evidence. The message has the cause and a remedy."""


class EvidenceWarning(UserWarning):
    """A result should not be trusted. The message has the cause and a remedy."""
