"""Reading findings by their codes, which are stable, and not by their wording."""


def codes(holder):
    return [finding.code for finding in holder.findings]


def warning_codes(holder):
    return [finding.code for finding in holder.findings if finding.is_warning]


def message(holder, code):
    """The message of the one finding with this code, to check the names in it."""
    (found,) = [finding.message for finding in holder.findings if finding.code == code]
    return found
