"""Paths that are followed from Python, for the rules to stop."""
