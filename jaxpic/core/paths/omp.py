"""Orthogonal matching pursuit (Pati, Rezaiifar and Krishnaprasad 1993).

    next = argmax_j  (x_j' r)^2

for unit columns x_j and the least-squares residual r. Unlike forward selection, it does not divide
by a column's length after adjustment for the model. A term of several columns takes their mean.
"""

import jax.numpy as jnp
from jax import Array

from jaxpic.core.numerics import sum_squares
from jaxpic.core.paths.forward import Forward
from jaxpic.core.statistics.statistic import Candidates


class OMP(Forward):
    name = "OMP"

    def scores(self, candidates: Candidates) -> tuple[Array, Array]:
        _, _, norms, active, products = candidates
        squares = active.fit.deviance * sum_squares(products)
        return squares / jnp.maximum(norms.rank, 1), jnp.int32(0)
