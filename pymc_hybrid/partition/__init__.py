"""Trees, their leaves, and the densities that they define."""
