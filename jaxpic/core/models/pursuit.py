"""The `Model` for orthogonal matching pursuit."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxpic.core.design.blocks import Block
from jaxpic.core.design.pool import Pool
from jaxpic.core.design.span import Span
from jaxpic.core.models.fit import Fit, Response
from jaxpic.core.models.least_squares import LeastSquares
from jaxpic.core.numerics import sum_squares


@dataclass(frozen=True)
class Pursuit(LeastSquares):
    """It ranks terms by their products with the residual, unadjusted."""

    def merit(self, drop: Array, rank: Array, span: Span, fit: Fit) -> Array:
        return drop / jnp.maximum(rank, 1)

    def real_drops(
        self, response: Response, block: Block, pool: Pool, span: Span, fit: Fit, products: Array
    ) -> tuple[Array, Array]:
        return fit.deviance * sum_squares(products), jnp.int32(0)
