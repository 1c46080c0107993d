"""The error that `compare` turns into a skipped rule."""


class Unsuitable(ValueError):
    """A rule cannot be applied to this problem."""
