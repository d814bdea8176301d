"""Models derived from the user's: other priors, fixed variables, or the prior alone."""
