"""Questions that are answered from an evidence, or from the fit behind it."""
