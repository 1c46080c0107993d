"""The sign-flip reference (Hemerik, Goeman and Finos 2020): draw b gives each row a random sign.

    r_b = s_b * r

Every residual stays in its own row, so the fake score of a unit column z has the variance
sum_i z_i^2 r_i^2, which is right even if the rows' variances differ. The rows of a cluster share
one sign, which keeps their dependence. By Hoeffding's inequality that score is sub-Gaussian with
variance at most sum_i z_i^2 w_i, where w_i is the sum of r^2 over the cluster of row i.

A fit draws rows of high leverage h towards itself, and under unequal variances those are the rows
with the largest errors. So what is flipped is the leave-one-out residual r / (1 - h), at the
length of r. For a cluster it is the first terms of (I - H)^-1 r = r + H r + H^2 r + ..., with H the
cluster's own block of the hat matrix.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpic.core.numerics import AnyArray, sum_squares, unit
from jaxpic.core.references.reference import Reference, keyed_hash

MOST_INFLATION = 5  # Or a row that the model fits nearly alone would take over.


class Flip(Reference):
    name = "sign flip"
    keeps_rows = takes_padding = True

    def source(self, residual: Array, basis: Array) -> Array:
        if (clusters := self.clusters) is None:
            return unit(residual / jnp.maximum(1 - sum_squares(basis.T), 1 / MOST_INFLATION))

        def add_term(_: Array, series: Array) -> Array:
            loadings = jax.ops.segment_sum((basis * series).T, clusters, len(residual))
            return residual + jnp.sum(basis.T * loadings[clusters], axis=1)

        return unit(jax.lax.fori_loop(1, MOST_INFLATION, add_term, residual))

    def draw(self, state: None, number: Array, residual: Array, intercept: Array) -> Array:
        labels = jnp.arange(len(residual)) if self.clusters is None else self.clusters
        words = jax.random.key_data(self.key_of(number))
        return jnp.where(is_flipped(words, labels), -residual, residual)

    def tail_variance(self, residual: Array, weighted: bool) -> Array:
        if self.clusters is None:
            return residual**2
        return jax.ops.segment_sum(residual**2, self.clusters, len(residual))[self.clusters]


def is_flipped(words: AnyArray, labels: AnyArray) -> AnyArray:
    """A hash of the draw's key and the row or cluster, which needs neither a gather nor storage."""
    return keyed_hash(words, labels.astype(np.uint32)) >> 31 == 1
