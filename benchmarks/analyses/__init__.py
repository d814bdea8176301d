"""Errors and cost of the analyses of one fit."""
