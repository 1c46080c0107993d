"""Data to try the methods on."""

from jaxpic.datasets.bundled import diabetes

__all__ = ["diabetes"]
