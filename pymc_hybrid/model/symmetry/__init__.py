"""Label switching and sign changes: mirror-image modes, of which the chains saw only some."""

from pymc_hybrid.model.symmetry.fold import Workers, fold_mirror_modes

__all__ = ["Workers", "fold_mirror_modes"]
