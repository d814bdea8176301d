"""Diagnostics of the draws, the proposal and the weights."""
