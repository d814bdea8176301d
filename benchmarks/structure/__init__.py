"""Models with latent fields, groups and discrete variables, on real NUTS fits."""
