"""PyTensor graphs of one point, evaluated on batches of points."""
