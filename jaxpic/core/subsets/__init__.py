"""Searches among subsets, on a Gram matrix."""
