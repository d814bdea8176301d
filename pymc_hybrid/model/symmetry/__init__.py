"""Label switching: posteriors with mirror-image modes, of which the chains saw only some."""

from pymc_hybrid.model.symmetry.fold import fold_mirror_modes

__all__ = ["fold_mirror_modes"]
