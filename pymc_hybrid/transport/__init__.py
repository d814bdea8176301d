"""Transport maps to a standard normal, their selection, and the tree that mixes them."""
