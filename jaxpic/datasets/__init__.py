"""Bundled data, and the papers' simulation designs."""

from jaxpic.datasets.bundled import diabetes, quadratic_diabetes
from jaxpic.datasets.simulated import scenario, sparse_wide, two_clusters

__all__ = ["diabetes", "quadratic_diabetes", "scenario", "sparse_wide", "two_clusters"]
