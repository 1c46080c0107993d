"""The `Model` for PIC on the LARS path.

Let e be the least-squares residual on the active columns, and u the vector in their span whose
inner product with each is that column's sign. At the level C, LARS has the residual r = e + C u,
and column x joins at

    C = |x'e| / (1 - sign(x'e) x'u).

A term's merit is that C^2. A permuted column's correlation is convex along the way, so it joins
first exactly if it reaches C at that point. That is the product of `LeastSquares`, on r and with
columns that are not adjusted.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxpic.core.design.blocks import Block
from jaxpic.core.design.pool import Pool
from jaxpic.core.design.span import Span
from jaxpic.core.models.contest import Contest, Score
from jaxpic.core.models.fit import Fit, Response, Slide
from jaxpic.core.models.least_squares import LeastSquares
from jaxpic.core.numerics import dot, inner, sum_squares


@dataclass(frozen=True)
class LeastAngle(LeastSquares):
    def fit(self, response: Response, span: Span, start: Fit | None) -> Fit:
        """The kept columns come in without a `slide`, and so are not penalised."""
        fit = super().fit(response, span, start)
        if start is None or start.slide is None:
            return fit
        slot, direction = span.rank - 1, start.slide.direction
        recipe = span.recipe + jnp.diag(jnp.arange(len(span.recipe)) > slot)
        rate = solve_triangular(recipe, dot(span.basis, direction), lower=True)[slot]
        product = (fit.coef - start.coef)[slot] / recipe[slot, slot]
        sign = jnp.where(product < 0, -1, 1)
        direction += (sign - rate) * recipe[slot, slot] * span.basis[slot]
        return fit._replace(slide=Slide(direction, _level(product, rate)))

    def opened(self, fit: Fit) -> Fit:
        return fit._replace(slide=Slide(jnp.zeros_like(fit.residual), jnp.zeros_like(fit.deviance)))

    def real_drops(
        self, response: Response, block: Block, pool: Pool, span: Span, fit: Fit, products: Array
    ) -> tuple[Array, Array]:
        assert fit.slide is not None
        rates = inner(block.values[:, 0], fit.slide.direction.astype(block.values.dtype))
        return _level(products[:, 0] * jnp.sqrt(fit.deviance), rates) ** 2, jnp.int32(0)

    def is_sure(self, contest: Contest, n_columns: int) -> Array:
        return super().is_sure(_at_knot(contest), n_columns)

    def challenge(
        self, contest: Contest, block: Block, pool: Pool, score: Score, wanted: Array
    ) -> Score:
        is_open = (pool.rank > 0).astype(pool.whitener.dtype)[:, None, None]
        return super().challenge(
            _at_knot(contest), block, pool._replace(whitener=is_open), score, wanted
        )


def _level(product: Array, rate: Array) -> Array:
    return jnp.abs(product) / jnp.maximum(1 - jnp.where(product < 0, -rate, rate), 1e-9)


def _at_knot(contest: Contest) -> Contest:
    """The contest on LARS's residual where the real column joins, in the kept columns' span."""
    fit, span, rank = contest.fit, contest.span, contest.tally.kept_rank
    assert fit.slide is not None
    residual = fit.residual + jnp.sqrt(contest.bar) * fit.slide.direction
    basis = span.basis * (jnp.arange(len(span.basis)) < rank)[:, None]
    fit = fit._replace(residual=residual, deviance=sum_squares(residual))
    return contest._replace(fit=fit, span=span._replace(basis=basis, rank=rank))
