"""Bundled data, and the papers' simulation designs."""

from jaxpic.datasets.bundled import diabetes, quadratic_diabetes
from jaxpic.datasets.simulated import sparse_wide, two_clusters

__all__ = ["diabetes", "quadratic_diabetes", "sparse_wide", "two_clusters"]
